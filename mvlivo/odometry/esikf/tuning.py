"""The constants of the consistency test, and of the IMU's noise beyond the settings."""

# --- The consistency test
# An update is rejected if a consistent sensor would give its innovation less often than the first
# figure, or if its share of inliers is below the second one's share of the usual one.
REJECTION = 1e-4, 0.3
# By these limits a scan is doubtful, and is also tried with the IMU rejected.
DOUBT = 0.02, 0.7
# How well a noise scale is known, in degrees of freedom. Fewer give the test heavier tails.
NOISE_SCALE_FREEDOM = 10.0
# Each update has this share in a noise scale, and counts as at most this many times that scale.
NOISE_MEMORY, GREATEST_NOISE_STEP = 0.2, 30.0
# Each has this share in the recent mean of the innovations, and of their products.
MEAN_MEMORY = 0.1
# A sensor whose variance is more than this many times the nominal one is rejected.
GREATEST_NOISE_SCALE = 1000.0
# What a distortion weighs in the long run, for the square of the innovations' autocovariance.
# It is fitted to the drift on real drives.
DISTORTION_FACTOR = 30.0
# Real spinning LiDARs have about this autocovariance. What is beyond it may be a wrong calibration.
USUAL_AUTOCOVARIANCE = 2.5
# A sensor is disabled after this many rejections in a row. A passer-by causes fewer.
REJECTIONS_TO_DISABLE = 5
# A sensor no longer aids the pose when it has not constrained it for this long.
UNAIDED_S = 0.35
# The distance between two projectors within which their directions are the same: about 4 degrees.
SAME_DIRECTION = 0.1

# --- The IMU
# A slower IMU is interpolated to steps of this length.
LONGEST_STEP_S = 0.011
# Motion between two samples acts as noise of this density times gap^1.5, for the gyro in
# rad/s^3 and the accelerometer in m/s^4. It lets one set of defaults serve a 10 Hz IMU and gaps.
UNSAMPLED_GYRO, UNSAMPLED_ACCEL = 0.1, 3.0
# The noise floor is read from the spectrum of this many seconds, this often.
SPECTRUM_S, SPECTRUM_EVERY_S = 0.3, 0.2
# The share of the readings' scatter that counts as noise at once. Most vibration cancels in the
# integral, but a hum near a multiple of the sampling rate is aliased to a slow error. So the share
# grows with the square of the period, from the first figure up to the second at this many seconds.
JOLT_SHARES, ALIASING_PERIOD_S = (0.05, 0.7), 0.01
# The error of a rejected gyro then walks by this share of its reading in the root of a second.
# The accelerometer's noise density is the second share of its RMS departure from gravity.
REJECTED_GYRO_SHARE, REJECTED_ACCEL_SHARE = 1.0, 0.15
# The walk of the rate of turn without an IMU, in rad/s/sqrt(s): from a vehicle's to a hand's. It
# is this many times the last change of the rate, and fades by this factor with each scan.
LIDAR_ONLY_RATE_WALKS, RATE_WALK_MARGIN, RATE_WALK_FADE = (0.1, 2.0), 1.5, 0.9
# Without an IMU, the noise densities of the constant-velocity model: how much the attitude
# shakes about a steady turn, in rad/sqrt(s), and the velocity walks, in m/s/sqrt(s).
LIDAR_ONLY_GYRO_NOISE, LIDAR_ONLY_ACCEL_NOISE = 0.01, 1.0
# The velocity's walk and the rate's with which a doubtful scan is tried again.
LIDAR_ONLY_JERK = 3.0, 6.0
