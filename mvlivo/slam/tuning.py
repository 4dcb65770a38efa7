"""The back end's tuning constants, in the order of the data's way. docs/slam.md explains the parts.

A length in `VOXELS` is a multiple of map.voxel_size_m. Six `SIGMAS` are those of a rotation in
radians, then of a translation in metres.
"""

import numpy as np


def _sigmas(rotation_rad: float, translation_m: float) -> np.ndarray:
    return np.repeat([rotation_rad, translation_m], 3)


# Planes, in every bundle adjustment
SCAN_POINTS = 6000  # kept of a scan; bounds the cost of clustering and the queue's memory
SCAN_VOXEL_WEIGHT = 10.0  # points at most for one scan in a voxel, since they share their errors
PLANE_SIZES_VOXELS = (4, 2, 1)  # largest first, since a large plane has the better normal
PLANE_THICKNESS_SIGMAS = 1.5  # of the range noise: points this near a plane count as flat
PLANE_MIN_WEIGHT = 6.0  # points; fewer look flat by chance
PLANE_MIN_SPREAD = 0.1  # of the plane's size; a single scan line fixes no plane
PLANE_FLATNESS = 1 / 9  # the least variance over the middle one; a pole has more
PLANE_NOISE_FLOOR = 0.25  # of the thickness allowed: no plane is trusted to be thinner
PLANE_CAUCHY_WIDTH = 0.2  # of that thickness: a cluster this far off its plane counts half

# The solver
CONVERGED_M = 5e-4  # a step this small is far below a LiDAR's noise
LEVER_ARM_M = 10.0  # a typical range, at which a rotation is counted as a length
ROUND_ITERATIONS = 4  # in a round from coarse to fine, before the planes are associated anew

# The window
WINDOW_SCANS = 10  # a second, at the usual rate; windows that overlap gain nothing
WINDOW_ITERATIONS = 1  # the odometry is close already
SCAN_STEP_SIGMAS = _sigmas(1e-4, 4e-4)  # of the odometry's step, which models a scan's flaws better
DEGENERATE_STEP_SIGMAS = _sigmas(2e-5, 1e-4)  # where the planes tell nothing
FIXED_CLUSTER_BUDGET = 500_000  # voxels; bounds the memory
FIXED_CLUSTER_MEMORY_M = 40.0  # of travel; what was last seen earlier is a matter for loop closure

# The first window of a segment
START_THICKNESSES = (8, 4, 2, 1, 1, 1, 1)  # in that of a plane, by round; poor poses blur planes
# Of the gyro's bias (rad/s), the accelerometer's and gravity (m/s^2), which is all but free.
START_COVARIANCE = np.diag(np.repeat([0.01, 0.1, 2.0], 3) ** 2)
START_STEP_SIGMAS = _sigmas(2e-3, 1e-2)  # of the odometry's step; loose, so that the planes decide
START_CONVERGED_M = 0.003  # looser than CONVERGED_M, since each round associates anew
START_GRAVITY_TOLERANCE = 0.3  # m/s^2; more than the Earth or a bias explains
START_MIN_PLANES = 5.0  # that face each direction, or the adjustment may have slid

# Keyframes
KEYFRAME_SCANS = 10  # enough for a sparse LiDAR to fill the descriptors
KEYFRAME_SPACING_M, KEYFRAME_SPACING_DEG = 0.5, 15.0  # less motion shows nothing new
KEYFRAME_POINTS = 16_000  # the nearest are kept; bounds the atlas's size
KEYFRAME_PLANE_WEIGHT = 100.0  # points at most, so that the floor does not outvote the walls
# A correction of a LiDAR that is this many times the least one outdates the keyframes before it,
# and those that reach back to it.
RECALIBRATION_FACTOR, RECALIBRATION_S = 2.0, 0.6
ELEVATION_STEP_RAD = 5e-4  # the keyframes follow the beams' elevation in such steps
LEVEL_LIDAR_COSINE = 0.95  # if the LiDAR spins about the vertical
GROUND_COSINE = 0.85  # without an IMU, planes this level say where up is
THUMBNAIL_WIDTH_PX = 128  # at least; coarse, so that a small error of the pose does not matter
MOST_KEPT_POSES = 200_000  # of scans, and of keyframes; five hours of the former

# Loop candidates
LOOP_MIN_TRAVEL_M = 15.0  # what lies nearer on the way is the window's matter
LOOP_MAX_DISTANCE_M = 30.0  # farther apart, two keyframes share too little
SEARCH_TRAVEL_SHARE = 0.1  # of the way between them, by which drift may have parted them more
SEARCH_RADIUS_M = 10.0  # a keyframe this near by the graph is tried without a descriptor
SAME_GUESS_M_DEG = (1.0, 3.0)  # GICP takes two such guesses to one result, so one is tried

# BTC. An atlas stores keypoints, so the first five must stay for it to be recognised.
BTC_PIXEL_VOXELS = 0.8  # about a trunk's width
BTC_BIN_VOXELS = 0.4  # the height that one bit stands for
BTC_MIN_BINS = 5  # occupied heights; lower things are clutter
BTC_SPACING_VOXELS = 3.0  # between keypoints, so that one thing gives one
BTC_KEYPOINTS = 60  # a keyframe; the table of votes grows with the square
BTC_NEIGHBOURS = 10  # that a keypoint forms triangles with; near ones are seen together
BTC_SIDE_TOLERANCE_M = 0.25  # a thing's keypoint moves with the side that it is seen from
BTC_MIN_SIMILARITY = 0.7  # the share of bits that two triangles' corners have in common
BTC_SHORTLIST = 4  # keyframes, each of which costs a run of Quatro
BTC_MIN_PAIRS = 8  # consistent keypoints; fewer arise by chance in a large map

# Scan Context. An atlas stores these too, so the reach must stay.
SCAN_CONTEXT_REACH_M = 60.0  # beyond it, a scan is too sparse
SCAN_CONTEXT_MIN_COVER = 0.85  # of the sectors; less means a LiDAR that does not see all round
SCAN_CONTEXT_SHORTLIST = 10  # keyframes that are compared at every yaw
SCAN_CONTEXT_MIN_SIMILARITY = 0.5  # a mean cosine; low, since verification follows

# ORB features
ORB_FEATURES = 200  # a thumbnail; matching grows with the square
ORB_NEAREST_M = 0.5  # what is nearer to the camera is the rig
ORB_MAX_BITS = 60  # of 256, in which a pair may differ
ORB_MIN_PAIRS = 6  # that agree in geometry; fewer arise by chance

# Coarse registration
QUATRO_MAX_PAIRS = 150  # the clique search grows with the cube
QUATRO_TOLERANCE_M = 0.5  # a little over a BTC pixel
QUATRO_MIN_PAIRS = 5  # with fewer, the detector's own guess is better
QUATRO_CLIQUE_SEEDS = 20  # greedy searches, in place of an exact one
QUATRO_GNC_GROWTH, QUATRO_GNC_ROUNDS = 1.6, 20  # the loss is all but truncated by the last round

# Fine registration
GICP_POINTS = 4000  # of the keyframe; bounds the cost
GICP_STAGES = ((6.0, 4), (2.0, 2), (0.8, 1))  # a match's reach in voxels, and the points' stride

# Verification
OVERLAP_REACH_VOXELS = 0.8  # the clouds hold one point a voxel
PLANE_FIT_REACH_VOXELS = 1.5  # a plane fits if the other cloud has a point this near its centre,
PLANE_FIT_OFFSET_VOXELS = 0.12  # and this near the plane itself
MIN_FITTING_SHARE = 0.3  # of the points, and of the planes; a view from behind shares little more
LOOP_MIN_PLANES = 10.0  # that fit and face each direction; a bare corridor fits anywhere
LOOP_MAX_TILT_RAD = np.radians(3)  # both keyframes are level, so more means a wrong match
UPRIGHT_COSINE = 0.7  # steeper planes are tested against free space; rays skim the others
FREE_SPACE_POINT_RADIUS_VOXELS = 0.6  # so that a wall's points leave no gaps to see through
FREE_SPACE_MARGIN_VOXELS = 1.0  # in front of a surface, for the voxels' coarseness
FREE_SPACE_MAX_VIOLATION = 0.035  # of the upright planes; other furniture gives more
FREE_SPACE_CONTRADICTION = 0.1  # of the upright planes, or of the others; traffic gives less
FREE_SPACE_FEWEST_PLANES = 50  # a share of fewer counts as one of so many
APPEARANCE_MIN_COSINE = np.cos(np.radians(35))  # cameras that look farther apart share no view
APPEARANCE_MIN_POINTS = 150  # fewer correlate by chance
APPEARANCE_MIN_CONTRAST = 6.0  # grey levels; below it, a correlation is one of noise
APPEARANCE_MIN_CORRELATION = 0.3  # low, since the light changes between visits
OCCLUSION_CELL_PX = 4  # of a thumbnail; large enough to hold a point of the nearest surface
OCCLUSION_DEPTH_RATIO = 1.25  # a point this far behind its cell's nearest is hidden

# The drift that a loop may correct: a floor, plus a share of the way between its ends
USUAL_DRIFT_M, USUAL_DRIFT_SHARE = 0.15, 0.001  # what the odometry has; one match suffices
USUAL_DRIFT_RAD = np.radians(1)
DRIFT_GATE_SIGMAS = 6.0  # of the graph's covariance, which lacks a real LiDAR's steady errors
CONSISTENT_MATCHES = 3  # for more than the usual drift; a false match seldom repeats
CONSISTENT_M_DEG = (0.7, 2.0)  # how closely they must agree
CONSISTENT_DRIFT_SHARE = 0.25  # of their correction, on top: the drift goes on between them
PROBATION_LOOPS = 20  # a confirmed loop can be taken back until so many have followed it

# Revisits
RECALLED_KEYFRAMES = 5  # around the matched one, whose planes form the local map
REVISIT_LOOPS = 7  # of so many keyframes, most must have closed a loop: then the graph is tight
REVISIT_OVERLAP = 0.6  # of its points; a keyframe that shares less shows something new

# The pose graph
KEYFRAME_STEP_SIGMAS = _sigmas(1e-4, 1e-3)  # of the window's step between two keyframes,
KEYFRAME_STEP_SIGMAS_PER_M = _sigmas(1e-5, 5e-4)  # which grow with its length
LOOP_SIGMAS = _sigmas(2e-3, 0.03)  # GICP on one point a voxel is coarser than the window
CONFIRMED_LOOP_SIGMAS = _sigmas(2e-4, 0.003)  # tight, to pull through drift of any size
RESTART_SIGMAS = _sigmas(0.3, 5.0)  # across a restart; any loop overrules it
EDGE_CAUCHY_SIGMAS = 3.0  # an edge this far off counts half, so a wrong one lets go
HELD_POSE_SIGMA = 1e-5  # rad and m, of the keyframe that fixes a map's frame
FIRST_TILT_SIGMA_RAD = 1e-2  # of that keyframe in a new map, which gravity may still level
# The filter's errors in gravity last for many keyframes, so each counts for far less than it says.
TILT_SIGMA_INFLATION, TILT_SIGMA_FLOOR_RAD = 5.0, np.radians(0.5)
RELINEARISE_THRESHOLD = 0.005  # rad and m; iSAM2's default is too coarse for millimetres

# Global bundle adjustment
GLOBAL_MAX_POSES = 150  # in one dense system, whose cost grows with the cube
SUBMAP_KEYFRAMES = 5  # beyond that, so many become one rigid body,
SUBMAP_MARGIN_KEYFRAMES = 5  # once adjusted with so many neighbours on either side
GLOBAL_THICKNESSES = (8, 3, 1, 1)  # in that of a plane, by round; loops leave planes doubled
CONFIRMED_LOOP_LOOSENING = 10.0  # of its sigmas; the planes take over from it

# Satellite fixes
GNSS_SPACING_S, GNSS_CORRELATION_S = 1.0, 10.0  # an error lasts so long that more fixes add nothing
GNSS_FIXES_A_NODE = 20  # bounds the graph of a rig that stands or patrols
GNSS_LONGEST_GAP_S = 0.5  # between two scans, over which a pose is interpolated
GNSS_UNKNOWN_SIGMAS_M = (2.0, 2.0, 4.0)  # of a plain receiver, for a fix without covariance
GNSS_LEAST_SIGMA_M = 0.03  # for the antenna's place and the stamps
GNSS_NO_HEIGHT_SIGMA_M = 1000.0
GNSS_OUTLIER_SIGMAS = 5.0  # a fix that lies farther off is taken for a reflection
GNSS_GUESSES = 40  # pairs of fixes; one of them is good even if half are reflections
GNSS_TILT_SIGMAS_RAD = np.radians([0.1, 2.0])  # of the map against gravity: least, and without IMU
GNSS_FRAME_SIGMAS = _sigmas(1.0, 100.0)  # of the first node, which is free to follow the fixes
GNSS_BENDING_CHI2 = 10.0  # that bending must gain; noise alone gives less
GNSS_RENEWAL_SHARE = 0.1  # of the nodes; so often the live georeference is renewed

# Localisation
MISSES_TO_LOSE = 3  # registrations in a row; a passing lorry spoils one or two
GUESS_YAWS_RAD = np.radians([0, 20, -20])  # a heading picked by hand is rough
GUESS_HEIGHT_TOLERANCE_M = 0.5  # farther off the map's ground, a guess is also tried on it
GROUND_REACH_M = 8.0  # around the rig; far enough for a LiDAR's lowest beam to land
PRIOR_MAP_POINTS = 60_000  # the nearest, which are registered against; bounds the cost
PRIOR_MAP_REUSE_M = 4.0  # they serve this far from where they were cut out
PRIOR_MAP_MIN_KEYFRAMES = 3  # a smaller map is the scrap of an aborted run, and would trap this one
