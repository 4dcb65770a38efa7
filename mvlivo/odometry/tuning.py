"""The constants of timing, start-up and health. Each sensor's folder has its own."""

# --- Stamps
# A step of more than this many periods waits for the next stamp to confirm it.
SUSPECT_STEP_PERIODS = 1.5
# A stream that goes back by more than this, for this many messages in a row, has started over.
JUMP_S, MESSAGES_TO_BELIEVE_A_JUMP = 1.0, 3
# A clock is first fitted to this much of its stream. The start-up waits longer anyway.
FIRST_FIT_S = 0.8
# The IMU's period is fitted to this many samples, and its phase to this many seconds of them.
# The phase's span is short, so that a lost sample is soon forgotten.
IMU_FIT_SAMPLES, IMU_PHASE_S = 2000, 0.5
# A LiDAR's clock is fitted to this many scans: a motor holds its speed for about that long.
SCAN_FIT_STAMPS = 60
# Less jitter than this may be the motor's own, or the length of a packet.
LEAST_SCAN_JITTER_S = 1e-3
# A scan's stamp is wild beyond this many standard deviations, and this share of the period.
WILD_SIGMAS, WILD_SHARE = 4.0, 0.05

# Scans on one topic whose stamps differ by less than this share of their span, or than this many
# seconds, come from different LiDARs.
TWIN_SHARE, TWIN_S = 0.1, 1e-3

# --- Tests of the IMU
# Two IMUs share a topic if neighbouring samples differ this many times more than every second
# one does, in this many stretches of so many samples in a row.
MIXED_RATIO, MIXED_STRETCHES, MIXED_SAMPLES = 5.0, 3, 100
# The accelerometer is compared with this many seconds of the path, this often, until it passes.
ACCEL_TEST_S, ACCEL_TEST_EVERY_S = 10.0, 4.0
# Accelerations are taken over this span to either side, which averages the poses' noise.
ACCELERATION_SPAN_S = 0.4
# It is misread if it misses them by this much, in m/s^2, and another reading by this share of that.
LEAST_ACCEL_MISFIT, BETTER_READING_SHARE = 0.15, 0.4

# --- The queue
# How much later than usual a scan may come before the poses go on without it.
PATIENCE_S = 0.2
# A scan that overlaps the last one by between these shares of its span loses that part.
OVERLAPS = 0.2, 0.8
# A scan that the filter has passed by more than this is dropped: the IMU reaches no farther.
LATEST_SCAN_S = 1.0
# How far past its ends the IMU's stream may be held.
IMU_REACH_S = 0.2
# How far from a pose's instant its image may be exposed.
IMAGE_REACH_S = 0.125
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
# and those with which the filter does.
START_UP_PASSES = (1.5, 2.0), (0.5, 1.0), (0.2, 0.3)
SETTLED_SIGMAS = 0.05, 0.1
# How far off the first scans' times may be. At speed, that shifts the path along itself.
START_TIMING_S = 0.004
# Those of a consumer IMU's biases, in rad/s and m/s^2, and of the strength of gravity on Earth.
GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA, GRAVITY_SIGMA = 0.01, 0.1, 0.02
# That of the first rate of turn without an IMU, in rad/s.
RATE_SIGMA = 0.3
# A start-up is unreliable if a smaller share of the points fits, if the IMU misses the LiDAR's
# path by more, or if the gyro's bias (rad/s) or gravity's error (m/s^2) comes out greater.
LEAST_START_FIT, WORST_START_MISFIT_M, WORST_GYRO_BIAS, WORST_GRAVITY = 0.02, 0.15, 0.1, 1.5
# The first velocity is sought up to this speed, on a grid of this step, in this many scans.
TOP_START_SPEED, SPEED_STEP, SEARCH_SCANS = 40.0, 2.0, 4  # m/s
# This many points of each scan vote, if their rays meet their surfaces at a greater cosine.
VOTERS, VOTER_FACING = 400, 0.3
# What is nearer may ride along, and would vote for rest. Each square of this size has one vote.
OWN_VEHICLE_M, PLACE_SIZE_M = 3.0, 4.0
# One voter in this many makes a shortlist of so many velocities.
SHORTLIST_STRIDE, SHORTLIST = 5, 100
# Velocities that score this share of the best cannot be told from it.
PLAUSIBLE_SCORE_SHARE = 0.85
# Of rotation (rad) and position (m) where a restart joins the old path.
RESTART_SIGMAS = 0.1, 0.5

# --- Lifts
# The rig may be in a cabin when less than this share of the returns lies farther than this,
BEYOND_CABIN_SHARE, CABIN_SIZE_M = 0.01, 3.5
# and it moves more slowly than this, in m/s.
CABIN_ENTRY_SPEED = 0.3
# The IMU's vertical acceleration must be known this well, in m/s^2, or its drift would be a ride.
CABIN_ENTRY_SIGMA = 0.01
# The walk of a cabin's speed in m/s/sqrt(s), and the rig's vertical speed within it in m/s.
CABIN_SPEED_WALK, IN_CABIN_SPEED = 0.5, 0.2
# A cabin stands if its speed has stayed near zero, within this span in m/s, for this long.
CABIN_STEADY_SPEED, CABIN_STOP_S = 0.03, 3.0
# It also stands once its door is open. This long is then taken to measure the IMU's drift.
OPEN_CABIN_STOP_S = 1.0
# The standard deviation of its speed then, in m/s.
CABIN_REST_SPEED = 0.003
# A smaller change of height between two stops is the IMU's drift.
SHORTEST_RIDE_M = 0.1

# --- Wheels
# How far off the wheels' size may be, and how it changes in the root of a second with wear, load
# and ground. A scale that ends farther from 1 than the third figure gets a warning.
WHEEL_SCALE_SIGMA, WHEEL_SCALE_WALK, FAR_WHEEL_SCALE = 0.05, 1e-4, 0.1
# The error of a scan period's mean velocity, beyond the samples' scatter: forward, sideways and
# upward, in m/s and as shares of the speed. A base sways, and may be mounted a little askew.
WHEEL_SIGMAS, WHEEL_SIGMA_SHARES = (0.005, 0.05, 0.05), (0.01, 0.05, 0.05)
# How far off the wheels' stamps may be.
WHEEL_TIMING_S = 0.02
# Below this speed and rate of turn the wheels stand, and the base is as still as the third figure.
STANDING_SPEED, STANDING_RATE, STANDING_SIGMA = 1e-3, 1e-3, 0.003
# A wheel slips beyond this many standard deviations, and is not believed for this long after.
SLIP_SIGMAS, SLIP_S = 3.5, 0.3
# The wheels are set aside with a warning when they have not fitted for this long.
WHEEL_MISFIT_S = 5.0

# --- Health
# The pose is lost when no sensor has corrected it for this long.
UNAIDED_S = 0.35
# It is also lost while its standard deviation against the map grows by this much in this time.
# The error in that time may then pass half a metre.
LOST_SIGMA_M, LOST_SPAN_S = 0.2, 10.0
# The filter has run away beyond this speed or its standard deviation, in m/s, or when the IMU
# alone has changed the velocity by more than this step (m/s) and this much a second (m/s^2).
TOP_SPEED, WORST_VELOCITY_SIGMA, PLAUSIBLE_SPEED_CHANGE = 100.0, 5.0, (3.0, 10.0)
# More is believed if a scan agrees with the IMU, and this share of its points fit the map.
CONFIRMING_SHARE = 0.5
# The pose then goes on at its last credible velocity for this long, and gets uncertain by this
# many m/s and rad/s.
LONGEST_COAST_S, COAST_SIGMAS = 2.0, (3.0, 1.0)
# The map takes on the pose's whole error once in this many of the returns' mean ranges of travel,
# or in this many rad of turning. It takes on more where a scan's innovation exceeds the third.
DRIFT_RANGES, DRIFT_ANGLE, DRIFT_INNOVATION = 2.0, 10.0, 2.5
# Beyond this drift, as a standard deviation, planes that were last seen long ago are forgotten.
FORGETTING_M = 0.25
# The scale error of travel that only the camera measures.
VISUAL_SCALE_ERROR = 0.002
