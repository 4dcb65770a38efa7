"""The constants of the queue, the start-up, calibration and health. Each folder has its own."""

# --- The queue
# How much later than usual a scan may come before the poses go on without it.
PATIENCE_S = 0.2
# A scan that the filter has passed by more than this is dropped: the IMU reaches no farther.
LATEST_SCAN_S = 1.0
# How far past its ends the IMU's stream may be held.
IMU_REACH_S = 0.2
# How far from a pose's instant its image may be exposed. One that comes late is used with a later
# pose, from which the IMU reaches back by up to the second figure.
IMAGE_REACH_S, LATEST_IMAGE_S = 0.125, 1.15
# A longer gap in the IMU's stream, or in a LiDAR's, gets a warning.
IMU_GAP_S, LIDAR_GAP_S = 0.3, 0.5
# A LiDAR that is silent for longer is named at once, since its gap may never end.
LIDAR_SILENCE_S = 2.0
# A longer silence of all sensors is a pause of the recording, and is not integrated over.
PAUSE_S = 3.0
# After a pause, the rig is taken to be about where it was: rotation, position and velocity.
PAUSE_SIGMAS = 0.03, 0.3, 2.0  # rad, m and m/s

# --- Start-up
START_UP_S = 1.0
# A rig at rest starts sooner, after this many scans. The IMU's means over quarters of that time
# then differ by less than this, in rad/s and m/s^2, and the scans show less speed.
REST_SCANS, REST_RATE, REST_FORCE, REST_SPEED = 3, 0.02, 0.15, 0.1
# The standard deviations of velocity (m/s) and gravity (m/s^2) with which each pass starts,
# and those with which the filter does. At rest or in a crowd it is firmer, apart from the bias.
START_UP_PASSES = (1.5, 2.0), (0.5, 1.0), (0.1, 0.3)
SETTLED_SIGMAS, FIRM_SIGMAS = (0.05, 0.15), (0.03, 0.03)
# The start-up learns nothing along a direction that this share of its scans leave open.
UNSEEN_SHARE = 0.45
# Passes with these standard deviations seek the velocity anew: on open ground by its slopes, and
# in a crowd without the people.
VELOCITY_PASSES = (1.5, 0.3), (0.7, 0.3)
# The fitted acceleration is uncertain by the first figure, times the path's standard deviation over
# its duration squared. It is weighed against what is usual, in m/s^2.
FIT_FACTOR, USUAL_ACCELERATION = 45.0, 1.0
# How far off the first scans' times may be. At speed, that shifts the path along itself.
START_TIMING_S = 0.004
# Those of a consumer IMU's biases, in rad/s and m/s^2, and of the strength of gravity on Earth.
GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA, GRAVITY_SIGMA = 0.015, 0.15, 0.02
# Those of its gyro's scale, and of half the angle between two of its axes in rad.
GYRO_SCALE_SIGMAS = 0.007, 0.002
# That of the first rate of turn without an IMU, in rad/s.
RATE_SIGMA = 0.3
# A start-up is unreliable if a smaller share of the points fits, if the IMU misses the LiDAR's
# path by more, or if the gyro's bias (rad/s) or gravity's error (m/s^2) comes out greater.
LEAST_START_FIT, WORST_START_MISFIT_M, WORST_GYRO_BIAS, WORST_GRAVITY = 0.02, 0.15, 0.1, 1.5
# The first velocity is sought up to this speed, on a grid of this step, in this many scans.
TOP_START_SPEED, SPEED_STEP, SEARCH_SCANS = 40.0, 2.0, 4  # m/s
# They lie this far apart: the usual period of a spinning LiDAR.
TURN_S = 0.1
# This many points of each scan vote, if their rays meet their surfaces at a greater cosine.
VOTERS, VOTER_FACING = 400, 0.3
# What is nearer may ride along, and would vote for rest. Each square of this size has one vote.
OWN_VEHICLE_M, PLACE_SIZE_M = 3.0, 4.0
# One voter in this many makes a shortlist of so many velocities.
SHORTLIST_STRIDE, SHORTLIST = 5, 100
# A velocity with this share of the best score, or this few votes less, cannot be told from it.
PLAUSIBLE_SCORE_SHARE, CHANCE_VOTES = 0.85, 3.0
# People are this wide and this tall in m. Beyond the reach, few of them are in view.
PERSON_SIZE_M, CROWD_REACH_M = (0.4, 2.0), 20.0
# The path is found again without them, if each scan keeps this many returns.
FEWEST_CLEAR = 50
# It has followed a crowd if the two differ by a speed in this span in m/s, and by this many sigmas.
CROWD_SPEEDS, CROWD_SIGMAS = (0.15, 2.0), 6.0
# Of rotation (rad) and position (m) where a restart joins the old path.
RESTART_SIGMAS = 0.1, 0.5

# --- Lifts
# The rig may be in a cabin when less than this share of the returns lies farther than this,
BEYOND_CABIN_SHARE, CABIN_SIZE_M = 0.01, 3.5
# they enclose no more floor than this (a goods lift for 5 t has 9 m^2),
CABIN_AREA_M2 = 10.0
# and it moves and tilts more slowly than this, in m/s and rad/s.
CABIN_ENTRY_SPEED, CABIN_ENTRY_RATE = 0.15, 0.3
# The IMU's vertical acceleration must be known this well, in m/s^2, or its drift would be a ride.
CABIN_ENTRY_SIGMA = 0.01
# The walk of a cabin's speed in m/s/sqrt(s), and the rig's vertical speed within it in m/s.
CABIN_SPEED_WALK, IN_CABIN_SPEED = 0.5, 0.2
# A cabin stands if its speed has stayed near zero, within this span in m/s, for this long.
CABIN_STEADY_SPEED, CABIN_STOP_S = 0.03, 3.0
# It also stands once its door is open. This long is then taken to measure the IMU's drift.
OPEN_CABIN_STOP_S = 1.0
# The standard deviation of its speed and its height then, in m/s and m.
CABIN_REST_SIGMA = 0.003
# A smaller change of height between two stops is the IMU's drift.
SHORTEST_RIDE_M = 0.1
# So is one that takes longer than this to grow from the second figure to that.
DEPARTURE_S, DEPARTURE_M = 0.9, 0.02

# --- Wheels
# How far off the wheels' size may be, and how it changes in the root of a second with wear, load
# and ground.
WHEEL_SCALE_SIGMA, WHEEL_SCALE_WALK = 0.05, 1e-4
# The error of a scan period's mean velocity, beyond the samples' scatter: forward, sideways and
# upward, in m/s and as shares of the speed. A base sways, and may be mounted a little askew.
WHEEL_SIGMAS, WHEEL_SIGMA_SHARES = (0.005, 0.05, 0.05), (0.01, 0.05, 0.05)
# How far off the wheels' stamps may be, and how old a sample may be when it is used.
WHEEL_TIMING_S, WHEEL_REACH_S = 0.02, 0.3
# Below this speed and rate of turn the wheels stand, and the base is as still as the third figure.
STANDING_SPEED, STANDING_RATE, STANDING_SIGMA = 1e-3, 1e-3, 0.003

# --- Calibration
# The evidence is kept in up to this many stretches, which start at this length and then grow.
MOST_STRETCHES, SHORTEST_STRETCH_S = 16, 0.3
# It is reviewed three times in each stretch, and at least this often.
LONGEST_REVIEW_S = 3.0
# A direction is observable once its sigma has fallen to this share of the prior one.
OBSERVABLE_SHARE = 0.3
# Evidence whose sigma is this share of the prior one counts half in a correction, and less beyond.
TRUSTED_SHARE = 0.2
# A parameter is contradicted at the first number of sigmas, and stays so down to the second.
CONTRADICTION_SIGMAS = 5.0, 3.0
# Smaller steps than this share of a parameter's resolution are not made. After one beyond the
# second figure, the next review follows at once.
LEAST_STEP, SETTLED_STEP = 0.5, 5.0
# One review moves a position by at most this many times its resolution, or else up to within
# this many of its sigmas of the evidence.
POSITION_STEP, POSITION_SIGMAS = 1.5, 0.5
# The share of a correction by which the evidence from before it may be wrong.
LINEARISATION_ERROR = 0.1

# --- Health
# The pose is lost if most of this many scans contradict the IMU below this rate of turn in rad/s,
IMU_HISTORY_SCANS, VIOLENT_RATE = 15, 2.0
# or once a LiDAR's extrinsic seems off by this many rad: in all, or beyond its correction.
WORST_EXTRINSICS = 0.17, 0.1
# A gyro whose variance has been raised this many times is no longer trusted.
DISTRUSTED_GYRO = 100.0
# The pose is also lost while its standard deviation against the map grows by this much in this
# time, or the map's rotation by this much. The error in that time may then pass half a metre.
LOST_SIGMA_M, LOST_SPAN_S, LOST_SIGMA_RAD = 0.2, 10.0, 0.03
# So it is while it may have slipped by this much in that time, where few planes hold it.
LOST_SLIP_M = 0.7
# The filter has run away beyond this speed or its standard deviation, in m/s, or when the IMU
# alone has changed the velocity by more than this step (m/s) and this much a second (m/s^2).
TOP_SPEED, WORST_VELOCITY_SIGMA, PLAUSIBLE_SPEED_CHANGE = 100.0, 5.0, (3.0, 10.0)
# The pose then goes on at its last credible velocity for this long, and gets uncertain by this
# many m/s and rad/s.
LONGEST_COAST_S, COAST_SIGMAS = 2.0, (3.0, 1.0)
# A pose that the IMU alone has carried is lost after the first span, and ends after the second.
TRUSTED_PREDICTION_S, LONGEST_PREDICTION_S = 3.0, 20.0
# A step of the pose beyond its twist counts as a jump from here on.
JUMP_M, JUMP_RAD = 0.15, 0.05
# The map takes on the pose's whole error once in this many of the returns' mean ranges of travel,
# or in this many rad of turning.
DRIFT_RANGES, DRIFT_ANGLE = 2.0, 10.0
# Beyond this drift, as a standard deviation, planes that were last seen long ago are forgotten.
FORGETTING_M = 0.25
# The scale error of travel that only the camera measures.
VISUAL_SCALE_ERROR = 0.002
