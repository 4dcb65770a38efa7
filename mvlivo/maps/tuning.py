"""The tuning constants of cleaning, the dense map, the grid and meshing."""

import math

# Cleaning, which docs/moving-objects.md explains
MAX_LOGGED_RAYS = 15_000  # a scan, which has more points at speed; bounds the disk's use
LOGGED_PLACE_M, SCANS_A_PLACE = 2.0, 150  # so that on a patrol the log follows the area
RAY_REACH_M = 40.0  # farther out, the error of a ray's direction outgrows MISS_RADIUS_M
# A hit counts from farther off than a miss, which is what saves poles, edges and leaves.
HIT_RADIUS_M, MISS_RADIUS_M = 0.15, 0.05
# A ray that skims the ground ends well after the points that it nearly touches.
RAY_END_MARGIN_M, RAY_END_MARGIN_SHARE = 0.3, 0.1
VOTING_CELL_M = 0.4  # a ray meets the points of the cells that it crosses; over two hit radii
CLEAR_LEAD_VOTES = 2  # for each point of a cell, so that one stray ray removes nothing

# Meshing
MESH_MAX_CELLS = 1_500_000  # that hold points, unless the user sets their size; bounds the memory
MESH_MAX_POINTS = 12_000_000  # a larger map is thinned first
MESH_REACH_CELLS = 1.9  # of a point's say in the distance; under half of one of Open3D's blocks
MESH_MIN_PIECE_VERTICES = 20  # smaller pieces are noise
NORMAL_NEIGHBOURS = 16  # points; enough to average the noise, and few enough to keep corners
PATCH_NEIGHBOURS = 9  # points, itself included: on a surface, the cells all round
PATCH_MIN_COSINE = math.cos(math.radians(25))  # between normals of one patch; a corner ends it

# The dense map, which docs/dense.md explains
REPLAYED_RAYS = 4000  # of each scan, for the vote on what moved
SURFEL_SIZE_M = 0.1  # a local plane is fitted to the returns in 27 cells of this edge
TILE_SURFELS = 80  # along a tile's edge
MOST_TILE_POINTS = 4_000_000  # bounds the memory; a tile full of leaves may lose its last returns
VOTED_SURFELS = 2_000_000  # at once; bounds the memory too
LEAST_WIDTH = 0.35  # of a plane, as a standard deviation in cells; one scan line has less
PULL_SIGMAS = 3.0  # of range noise: a return this near to a plane is pulled onto it
FEWEST_NEIGHBOURS = 4  # returns within about 0.6 m; what has fewer and lies on no plane is dust
# An image is kept once the camera has moved this far, where a radian counts as so many metres,
VIEW_STEP_M, METRES_A_RADIAN = 0.08, 2.0
VIEW_STEP_S, RESTING_VIEW_S = 0.08, 2.0  # but not sooner than the first, nor later than the second
VIEW_REACH_M = 100.0
DEPTH_CELLS = 80_000  # of a view's depth buffer
HIDING_SLACK_M = 0.04  # by which a surface may lie behind itself there
BLENDED_VIEWS = 6  # more would blur what their poses and the lens model miss
FAINTEST_VIEW = 0.2  # as a share of the best one's weight
NEAREST_VIEWS, FAR_VIEW_STRIDE = 30, 3  # beyond a tile's nearest, only one in so many is tried
SHARP_RANGE_M = 2.0  # a nearer view is no better, since the points are then coarser than its pixels
RIM_SHARE = 0.08  # of an image's height: toward its rim, a view fades out over this
FOOTPRINT_SHARE = 0.25  # of a point's cell, to each side: where its colour is sampled
SIGHTING_STRIDE, MOST_SIGHTINGS = 13, 2_000_000  # one surfel in so many shows the exposures
LEVEL_SIGMA = 0.05  # of the logarithm of a brightness; a ratio that misses by more loses weight
EXPOSURE_PULL = 0.7  # toward no correction, as the root of a number of sightings

# The occupancy grid, which docs/nav2.md explains
GROUND_CELL_M = 0.25
GROUND_STEP_M = 0.1  # from one such cell to the next: a slope of 22 degrees, or a threshold
GAP_STEP_M, WIDEST_STEP_M = 0.015, 0.3  # more for each cell in which no ground was seen, up to this
GROUND_NOISE_M = 0.07  # above a cell's lowest point, what still belongs to its ground
HIGHEST_SENSOR_M = 3.0  # above the ground
STOREY_M = 2.0  # a path that passes over itself by more is on two floors
COLUMN_POINTS = 24  # the nearest as seen from above, whose votes decide with a point's own
WALL_RATIO = 3  # a cell is no obstacle if a neighbour has this many times its points
PATH_WIDTH_M = 0.2  # the rig has been there, so that is free
LONGEST_STEP_M = 1.0  # between poses, for the way between them to count as that
RAY_STOP_M = 0.03  # before a ray's end, for the range's noise
OBSTACLE_REACH_M = 12.0  # to each side of the robot; farther out, a scan shows too little ground
