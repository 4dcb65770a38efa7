"""How far the IMU is trusted, beyond the noise densities in the settings."""

# A slower IMU is interpolated to steps of this length.
LONGEST_STEP_S = 0.011
# Motion between two samples acts as noise of this density times gap^1.5, for the gyro in
# rad/s^3 and the accelerometer in m/s^4. It lets one set of defaults serve a 10 Hz IMU and gaps.
UNSAMPLED_GYRO, UNSAMPLED_ACCEL = 0.1, 3.0
# The noise floor is read from the spectrum of this many seconds, this often.
SPECTRUM_S, SPECTRUM_EVERY_S = 0.3, 0.2
# The share of the readings' scatter that counts as noise at once. The rest is vibration that is
# sampled well enough to cancel in the integral.
JOLT_SHARE = 0.05

# An axis that reaches its greatest reading again, within this share, is clipping.
CLIP_TOLERANCE = 1e-4
# A repeat or two may be chance, and cost little. This many get a warning.
REPEATS_TO_WARN = 5
# No gyro has a range below 125 deg/s, and no accelerometer one below 2 g.
LEAST_GYRO_RANGE, LEAST_ACCEL_RANGE = 2.1, 19.0  # rad/s and m/s^2
# By how much the force may exceed a clipped reading, as a standard deviation in m/s^2.
CLIPPED_ACCEL_SIGMA = 10.0
# The random walk of a rate of turn that a gyro clips, in rad/s/sqrt(s). That motion is violent.
CLIPPED_RATE_WALK = 10.0
# The same without an IMU: from a vehicle's to a hand's. It is this many times the last change of
# the rate, and fades by this factor with each scan.
LIDAR_ONLY_RATE_WALKS, RATE_WALK_MARGIN, RATE_WALK_FADE = (0.1, 2.0), 1.5, 0.9
# Without an IMU, the noise densities of the constant-velocity model: how much the attitude
# shakes about a steady turn, in rad/sqrt(s), and the velocity walks, in m/s/sqrt(s).
LIDAR_ONLY_GYRO_NOISE, LIDAR_ONLY_ACCEL_NOISE = 0.01, 1.0

# An update that moves the state by more than this squared Mahalanobis length, for no reason that
# a calibration could give, counts that much less as evidence about the calibration.
USUAL_INNOVATION = 12.0
