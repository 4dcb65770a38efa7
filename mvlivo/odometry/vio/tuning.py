"""The constants of tracking, of the camera's update and of colouring."""

# --- Switches for the ablation
USE_BANSAC = True  # or else plain RANSAC
USE_REPROJECTION = True
USE_COLOUR_RESIDUAL = True
WARP_PATCHES = True
RENEW_PATCHES = True

# --- Images
# Larger images are shrunk to this many pixels. More cost time and gain no accuracy.
WORKING_PIXELS = 600_000
# An image is blank if its grey levels span less than this.
BLANK_RANGE = 8
# A darker image, by its mean grey level, loses weight, and so does one whose sharpness is below
# this share of the usual one. Each image has this share in what is usual.
WELL_LIT, SHARP_SHARE, SHARPNESS_MEMORY = 40.0, 0.85, 0.05
# The gyro is followed this far to either side of the middle row's time, which covers the readout
# of a camera at 25 Hz. Rates of turn are means over this span, or vibration would rule them.
READOUT_REACH_S, RATE_SPAN_S = 0.025, 0.01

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
# decoded. Slots start a little before an image is due, so that jitter does not decide.
IMAGE_SLOT_S, SLOT_MARGIN_S = 0.3, 0.015
# The first images in motion, above this speed in m/s, are all used: they show the calibration.
LEARNING_IMAGES, MOVING_SPEED = 60, 0.1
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
# A standard deviation in ranges. It is so large that only the epipolar line constrains a track.
UNKNOWN_DEPTH_SIGMA = 10.0
# A depth enters the state at this standard deviation, in ranges. The pixel is then linear in it.
TRIANGULATED_SIGMA = 0.1

# --- The update
# The nominal standard deviation of a tracked pixel, beside this many times the covariance that
# Lucas-Kanade gives it, which takes neighbouring pixels for independent.
PIXEL_SIGMA, FLOW_COVARIANCE_FACTOR = 0.25, 4.0
# Of a track's colour, in grey levels: vignetting, shading and the map's blur. These last as long
# as the track, so less would let them pull it aside.
COLOUR_SIGMA = 30.0
# The residuals' spread is measured in nominal standard deviations. It is not believed below the
# first figure, and each image has the second as its share in the usual spread.
LEAST_SPREAD, SPREAD_MEMORY = 0.3, 0.2
# A track meets nearly the same error again in about this many images, which count as one.
CORRELATED_IMAGES = 7.0
# In spreads: from the first on, a residual's weight falls, and beyond the second its track ends.
CAUCHY_SPREADS, OUTLIER_SPREADS = 2.5, 5.0
# A track also ends when its colour is this many grey levels off its map point's.
OUTLIER_COLOUR = 60.0
# The jitter of an image's stamp, as a standard deviation. It moves all tracks together.
TIMING_SIGMA_S = 5e-4
# A smaller step of the view ends the iteration.
SETTLED_RAD, SETTLED_M, MAX_ITERATIONS = 1e-4, 1e-3, 5

# --- Health
# An update is refused if it moves the state by more than this squared Mahalanobis length. An
# image shows about a dozen directions, for which chance gives this once in 100,000 times.
INNOVATION_GATE = 45.0
# It is also refused if the residuals' spread stays above this.
WORST_SPREAD = 12.0
# The camera is set aside after this many refusals in a row. A passer-by causes fewer.
REFUSALS_TO_SET_ASIDE = 5
# The camera aids the pose if one image places it this well in its weakest direction.
AIDING_SIGMA_M = 0.5

# --- Calibration: rotation in rad, position in m, time offset in s, K in focal lengths, and
# readout time in s
# The errors of a careful calibration. No calibration tool gives the readout time.
CALIBRATED_SIGMAS = 0.003, 0.01, 0.005, 0.002, 0.02
# Those of one by hand, which are assumed once a value has moved this many of the above.
UNCALIBRATED_SIGMAS, CONTRADICTION_SIGMAS = (0.025, 0.05, 0.03, 0.015, 0.02), 3.0
# The values walk by this in the root of a second, or early errors would never fade.
CALIBRATION_WALKS = 3e-5, 1e-4, 3e-5, 3e-5, 3e-5
# A focal length errs, but pixels stay square: the correlation of fx and fy.
FOCAL_CORRELATION = 0.999
# A value that ends this far from the given one, and three standard deviations, gets a warning.
FAR_FROM_GIVEN = 0.015, 0.05, 0.008, 0.015

# --- Colour
# Colours are divided by the exposure against the usual one, to this power. What is usual
# follows the images over this much of the way, so the map keeps their brightness.
EXPOSURE_POWER, EXPOSURE_MEMORY_M = 0.9, 25.0
# The standard deviation of a pixel's colour in grey levels, and the distance from which blur and
# misalignment weigh as much.
PAINT_SIGMA, BLUR_DISTANCE_M = 10.0, 10.0
# Grey levels by which a point's colour walks with each view, as light and viewpoint change.
COLOUR_WALK = 0.5
# The cosine to the normal that stands in where there is no plane, as on a tree.
UNKNOWN_FACING = 0.3
# The depth buffer's cells, and how far a point hides what lies around it: half the gap between
# a LiDAR's lines, or a passer-by's step.
DEPTH_BUFFER_CELLS, OCCLUDER_REACH_M = 1200, 0.15
# A point is on its occluder's plane within the first figure. It is part of the same object within
# the second and this share of its depth.
ON_PLANE_M, SAME_OBJECT_M, SAME_OBJECT_SHARE = 0.15, 0.3, 0.05
# In 1/m: a point that the LiDAR has just seen can be hidden from the camera only by something
# whose inverse depth is greater by this.
OCCLUDING_PARALLAX = 0.05
# The search for older points to colour ends at this many read, or this many found, and at this
# depth. That keeps its cost from growing with the map.
SEARCH_READS, SEARCH_FINDS, SEARCH_DEPTH_M = 24_000, 1000, 100.0
# A colour is poor below this share of the precision that a frontal view from here would give.
POOR_COLOUR_SHARE = 0.05
# Of the points that need no colour, one in this many is taken as an occluder.
OCCLUDER_STRIDE = 16
# Views are kept to colour what the LiDAR maps later: so many, and this far apart in place or in
# radians, which reaches back as far as the search. They take turns, one for each scan, with at
# most so many points.
PAST_VIEWS, PAST_VIEW_STEP_M, PAST_VIEW_TURN, LATE_FINDS = 32, 3.0, 0.4, 10_000
