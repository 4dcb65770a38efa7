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

# The accelerometer is compared with this many seconds of the path, this often, until it passes.
ACCEL_TEST_S, ACCEL_TEST_EVERY_S = 10.0, 4.0
# Accelerations are taken over this span to either side, which averages the poses' noise.
ACCELERATION_SPAN_S = 0.4
# It is misread if it misses them by this much, in m/s^2, and another reading by this share of that.
LEAST_ACCEL_MISFIT, BETTER_READING_SHARE = 0.15, 0.4

# A calibration's error is told if it is this many standard deviations.
ERROR_SIGMAS = 3.0
# A scale of the wheels that ends farther from 1 gets a warning.
FAR_WHEEL_SCALE = 0.1
