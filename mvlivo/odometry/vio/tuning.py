"""The constants of tracking and of the camera's update."""

# --- Images
# Larger images are shrunk to this many pixels. More cost time and gain no accuracy.
WORKING_PIXELS = 600_000
# An image is blank if its grey levels span less than this.
BLANK_RANGE = 8
# A darker image, by its mean grey level, loses weight, and so does one whose sharpness is below
# this share of the usual one. Each image has this share in what is usual.
WELL_LIT, SHARP_SHARE, SHARPNESS_MEMORY = 40.0, 0.85, 0.05
# A fisheye's image may end at this angle to the axis or beyond, where it is darker than this share
# of its middle.
SMALLEST_CIRCLE_DEG, DARK_RING_SHARE = 70, 0.2
# The gyro is followed this far to either side of the middle row's time, which covers the readout
# of a camera at 25 Hz. Rates of turn are means over this span, or vibration would rule them.
READOUT_REACH_S, RATE_SPAN_S = 0.025, 0.01
# A block of the image shows the rig if it correlates this much with itself after a turn by so many
# pixels, and so do this many of the eight around it.
BODY_CORRELATION, BODY_FLOW_PX, BODY_BLOCKS = 0.85, 4.0, 3
# So does a track that has moved by less than this share of a turn, from this many pixels on.
RIDING_SHARE, RIDING_FLOW_PX = 0.25, 0.4

# --- Seeding
# A keyframe starts at most one track in each of this many cells, the best of so many tries.
GRID_CELLS, TRIES_A_CELL = 120, 12
# A corner's gradient in its weaker direction, in grey levels a pixel. Noise alone has about 1.
LEAST_CORNER_STRENGTH = 1.4
# With a smaller share of the squared gradient in that direction, it is an edge. Its pixels' steps
# would pass for a corner, and slide along it.
LEAST_CORNER_SHARE = 0.08
# A patch from an image of lower quality would spoil every later match.
LEAST_QUALITY_TO_SEED = 0.1
# The cosine between a track's ray and its plane's normal. Below it, depth is too uncertain.
LEAST_FACING = 0.1
# How far a patch may lie off its plane, as a standard deviation.
PLANE_SIGMA_M = 0.005
# Below this many tracks, they also start where the LiDAR gives no plane.
ENOUGH_TRACKS = 80
# A keyframe is due when this share of the tracks is left, or after this many images.
KEYFRAME_SHARE, IMAGES_A_KEYFRAME = 0.85, 5
# The keyframes and the depths in the filter's state. Its cost grows with their cube.
MOST_KEYFRAMES, MOST_DEPTHS = 6, 40

# --- Tracking
# While the LiDARs constrain all motion, only the first image in each slot of this length is
# decoded, of one camera after another. Slots start a little before an image is due, so that jitter
# does not decide.
IMAGE_SLOT_S, SLOT_MARGIN_S = 0.3, 0.015
# Slots grow with this power of the number of cameras. With 1 they would cost no more than one,
# but pass too much unseen.
SHARING_POWER = 0.5
# A camera that has had no tracks for this long leaves its slots to the others.
UNSEEING_S = 3.0
# The first images in motion, above this speed in m/s, are all used: they show the calibration.
CALIBRATING_IMAGES, MOVING_SPEED = 60, 0.1
# Fewer tracks can neither check one another nor carry the filter.
FEWEST_TRACKS = 8
# A window that correlates less with its reference patch shows something else.
LEAST_CORRELATION = 0.7
# A reference patch is renewed when the view stretches it by the first factor, and is useless
# beyond the second.
RENEWAL_STRETCH, MOST_STRETCH = 1.3, 1.6
# The consensus tests' thresholds in pixels, and the samples that each may draw.
EPIPOLAR_PX, PNP_PX, BANSAC_ITERATIONS = 1.5, 3.0, 30
# The inlier probability of a new track, as in BANSAC, and the most that one carries over.
INLIER_PROBABILITIES = 0.5, 0.95

# --- Depth from parallax
# The range of a track while nothing in view has a known one, and the limits of any.
GUESSED_RANGE_M, NEAREST_M, FARTHEST_M = 20.0, 0.3, 1000.0
# The standard deviations of a guessed range and of a fitted one, in ranges. The second is so large
# that only the epipolar line constrains a track.
UNKNOWN_DEPTH_SIGMAS = 2.0, 10.0
# A range is half guessed and half fitted at a speed of this many of its standard deviations, and
# at this parallax of the nearer tracks.
KNOWN_SPEED_SIGMAS, KNOWN_PARALLAX_PX = 5.0, 1.0
# This share of the tracks may be too far away for any parallax.
FAR_SHARE = 0.85
# The share by which a correction may be wrong if it rests on such tracks alone.
LINEARISATION_ERROR = 0.5
# A depth enters the state at this standard deviation, in ranges. The pixel is then linear in it.
TRIANGULATED_SIGMA = 0.1

# --- The update
# The nominal standard deviation of a tracked pixel, beside this many times the covariance that
# Lucas-Kanade gives it, which takes neighbouring pixels for independent.
PIXEL_SIGMA, FLOW_COVARIANCE_FACTOR = 0.25, 4.0
# Of a track's colour, in grey levels: vignetting, shading and blur. These last as long
# as the track, so less would let them pull it aside.
COLOUR_SIGMA = 30.0
# Tracks are never taken to be better than this share of their nominal standard deviation.
LEAST_SIGMA_SHARE = 0.3
# The errors of tracks last from image to image, by a correlation that is measured up to this.
GREATEST_CORRELATION = 0.9
# In standard deviations of the residuals: from the first on, a residual's weight falls, and
# beyond the second its track ends.
CAUCHY_SIGMAS, OUTLIER_SIGMAS = 2.5, 5.0
# A track also ends when its colour is this many grey levels off its first one.
OUTLIER_COLOUR = 60.0
# The least jitter of an image's stamp, as a standard deviation. It moves all tracks together.
TIMING_SIGMA_S = 5e-4
# A smaller step of the view ends the iteration.
SETTLED_RAD, SETTLED_M, MAX_ITERATIONS = 1e-4, 1e-3, 5

# --- Calibration: rotation in rad, position in m, time offset in s, the focal length and the
# principal point in focal lengths, and readout time in s
# The errors of a calibration by hand. No calibration tool gives the readout time.
CALIBRATION_SIGMAS = 0.025, 0.05, 0.03, 0.015, 0.007, 0.02
# Those of a careful calibration, within which the values follow the images from the start. Where
# the camera carries the pose, even these matter.
CAREFUL_SIGMAS = 0.002, 0.007, 0.004, 0.0015, 0.0015, 0.005
# Smaller errors cannot be told from those of the tracks, the lens model and the planes.
CALIBRATION_RESOLUTIONS = 2e-4, 1e-3, 2e-4, 2.5e-4, 2.5e-4, 3e-4
# That of the position, among several cameras. A bias in the LiDAR's ranges seems to shift each
# along its own axis. One camera can follow that, but several would contradict each other.
RESOLUTION_AMONG_OTHERS_M = 0.01
