"""The constants of the diagnosis."""

# The IMU's readings are tested in stretches of this many samples.
STRETCH_SAMPLES = 100
# Two IMUs share a topic if neighbouring samples differ this many times more than every second
# one does, in this many stretches in a row.
MIXED_RATIO, MIXED_STRETCHES = 5.0, 3
# No rig turns faster, in rad/s.
FASTEST_TURN = 15.0
# An axis clips if its greatest reading in a stretch comes this often, within this share.
CLIP_REPEATS, CLIP_TOLERANCE = 5, 1e-4
# No gyro has a range below 125 deg/s, and no accelerometer one below 2 g.
LEAST_GYRO_RANGE, LEAST_ACCEL_RANGE = 2.1, 19.0  # rad/s and m/s^2

# The tests look at this many seconds of a run, this often.
EVIDENCE_S, REVIEW_EVERY_S = 10.0, 4.0
# The mean force may miss gravity by this, in m/s^2, and by such a change of speed over its span.
GRAVITY_TOLERANCE, GREATEST_SPEED_CHANGE = 1.0, 6.0
# A LiDAR's clock is sought this far from the gyro's. Beyond the other two, in s and rad, the gyro
# alone shows a fault.
OFFSET_REACH_S, GROSS_OFFSET_S, GROSS_ANGLE = 2.0, 0.015, 0.087
# Accelerations are taken over this span to either side, which averages the poses' noise.
ACCELERATION_SPAN_S = 0.4
# It is misread if it misses them by this much, in m/s^2, and another reading by this share of that.
LEAST_ACCEL_MISFIT, BETTER_READING_SHARE = 0.15, 0.4

# Two images make a pair once the view has moved by this many rad, at the usual depth, in this time.
LEAST_PAIR_MOTION, USUAL_DEPTH_M, LONGEST_PAIR_S = 0.03, 5.0, 0.7
# So many corners are followed, of which so many must be found, and none is nearer than this.
FLOW_CORNERS, FEWEST_CORNERS, NEAREST_CORNER_M = 60, 15, 0.7
# This share of them is taken to stand still. The others may be on people or vehicles.
STILL_CORNERS = 0.3
PAIRS_A_VERDICT, MOST_IMAGE_PAIRS = 6, 80
# Corners that miss by less, in rad, show no fault that the filter could not correct.
LEAST_FLOW_ERROR = 0.005
# Fewer images say nothing of the camera's calibration.
FEWEST_IMAGES = 20

# The axes of a consumer IMU sit up to this many rad askew in its housing, which is no fault.
IMU_MISALIGNMENT = 0.021
# A calibration's error is told if it is this many standard deviations.
ERROR_SIGMAS = 3.0
# A scale of the wheels that ends farther from 1 gets a warning.
FAR_WHEEL_SCALE = 0.1
# An error is told by its likely size if it surely has this share of that, or else by that bound.
KNOWN_ERROR_SHARE = 0.7
