"""The constants of scan matching and of the plane map."""

# --- Points
# Points that are deskewed of each scan: at rest, and more for each m/s. At speed, a surface
# passes in fewer scans and needs more of each.
POINTS_AT_REST, POINTS_A_SPEED = 5500, 3000
# Points after thinning, likewise, and at most. More cost time and gain no accuracy.
THINNED_AT_REST, THINNED_A_SPEED, MOST_THINNED = 1400, 200, 4000
# The counts at rest grow with the predicted position's sigma beyond this, up to the second figure's
# times. Where planes are few, they grow by the third.
SURE_POSITION_M, DOUBT_FACTOR, FEW_PLANES_FACTOR = 0.0035, 1.5, 2.9
# A run that measures the calibration has time, and takes this many times as many.
THOROUGH_FACTOR = 2.0
# The least and the greatest thinning cell, in voxel edges.
CELL_SIZES = 0.14, 1.8
# Point times this close to the bulk are never strays, even in a cloud taken in an instant.
LEAST_TIME_SPREAD_S = 0.01
# Of a point against the IMU. In a turn it acts as bearing noise.
TIMING_NOISE_S = 1e-3
# Nearer returns, in voxel edges, build no planes: they may be the carrier or a hand.
# Real surfaces are seen from farther away first.
BODY_RADIUS = 2.4

# --- Matching
# The poses through a scan that are estimated. Six follow a turn that starts within the scan.
KNOTS = 6
# A point matches a plane within this many standard deviations, as in VoxelMap.
GATE_SIGMAS = 3.0
# Planes that a ray meets at a smaller cosine rank as if at this one. So flat an angle is within
# the error of a plane's own tilt, which must not decide between planes.
GRAZING_COSINE = 0.1
# In standard deviations: from here on, a residual's weight falls.
CAUCHY_SIGMAS = 2.0
# The points in a cube of this many voxel edges share an error: the lesser of these two, as from
# uneven beams, and on a distribution also this share of its thickness.
REGION_EDGE, SHARED_SIGMA_M, SHARED_SIGMA_RAD, SHARED_THICKNESS = 6.0, 0.003, 5e-4, 0.3
# A distribution counts if the cosine between its normal and the ray exceeds this. Its points
# are far from Gaussian, so their variance is taken this many times.
DISTRIBUTION_FACING, DISTRIBUTION_VARIANCE_FACTOR = 0.5, 2.0
# They look different from each side, which bends a long path. So they are left out while this
# many points' worth of planes face every direction, and none is weak.
AMPLE_SUPPORT = 100.0
# The pose's covariance widens the gate at first, and fades by this factor with each iteration.
POSE_FADE = 0.25
# Points are matched anew once they have moved this far on average.
REMATCH_M = 0.01
# A smaller step ends the iteration.
SETTLED_RAD, SETTLED_M = 1e-4, 1e-3
MAX_ITERATIONS = 15

# --- Degeneracy
# A plane constrains a motion if the cosine between the two exceeds this, and also exceeds its
# own noise by this many standard deviations.
LEAST_FACING, FACING_SIGMAS = 0.25, 4.0
# It must hold this many points, and the matched one must lie within this many of their standard
# deviations along its narrower axis. Points that fill it evenly reach the root of 3.
FEWEST_TO_SUPPORT, PLANE_EXTENT_SIGMAS = 10.0, 1.8
# A direction is degenerate below this many points' worth of such planes, and weak below the second
# figure. A weak one is measured by the planes that face it by the third, and by no others.
LEAST_SUPPORT, FULL_SUPPORT, LEAST_SLOPE = 4.0, 15.0, 0.08
# A point on a distribution counts this much, for a scan line across a tunnel looks like one.
DISTRIBUTION_SUPPORT = 0.1

# --- Usable scans
# A direction with fewer points on known surfaces than this tells little about the inlier share.
FEWEST_OVERLAPPING = 20.0
# From a pose that is uncertain by a voxel's edge, fewer points would fit at a wrong place too.
FEWEST_TO_REGAIN = 200
# A LiDAR is covered if a smaller share of its points is beyond the body, or on the map.
LEAST_UNCOVERED_SHARE = 0.1

# --- Calibration: rotation in rad, position in m, time offset in s, and elevation in rad
# How far off a hand-measured extrinsic, an unsynchronised clock and worn beams may be.
CALIBRATION_SIGMAS = 0.035, 0.05, 0.03, 0.005
# Smaller errors cannot be told from those of the map and of the IMU's scale.
CALIBRATION_RESOLUTIONS = 1e-3, 1e-3, 4e-4, 3e-5
# A further LiDAR adds to the map once its scans' poses are known this well, in rad and m.
PLACED_SIGMAS = 0.002, 0.01
# A correction of this many times as much is a step in the path.
NOTABLE_RESOLUTIONS = 5.0
# The map follows a correction of the first pose by up to this much. Its voxels cannot move.
LARGEST_MAP_SHIFT_M = 0.1
# Real beams are each off by an angle of their own, so the one angle that fits them best changes
# with the scene. It walks by this in the root of a second.
ELEVATION_WALK = 6e-4
# New planes inherit this share of the pose's dependence on the elevation. With all of it, that
# would grow along the path until no linear correction held.
ELEVATION_MEMORY = 0.8
# Beams that were off by more than this have bent the merged planes, which then start over.
BENDING_ELEVATION = 7e-4

# --- Plane map
# Voxels: 90 MB, if none shared a plane.
MAP_BUDGET = 300_000
# Grids of voxels, each twice as coarse as the last.
GRIDS = 3
# A voxel is first fitted at this many points, and again whenever they have grown by this share.
POINTS_TO_FIT, GROWTH_TO_REFIT = 6, 0.25
# Within this many of its own edges from the LiDAR, points are dense enough for a finer grid.
FINE_GRID_REACH = 20.0
# What a plane may have beyond its points' noise, as a standard deviation in its voxel's edge.
# With more, a flight of stairs would pass for a ramp.
ROUGHNESS = 0.02
# The same for a distribution. Points that fill a voxel evenly have 0.29.
GREATEST_THICKNESS = 0.15
# The least singular value of n random points is seldom this far below the root of n, in their
# standard deviations. So a distribution has at least eleven points.
CHANCE_MARGIN = 3.0
# The points' standard deviation along a plane's narrower axis, or a distribution's across the
# scan lines, in voxel edges. One scan line has less.
LEAST_PLANE_WIDTH = 0.1
# Points whose mean is within this many of their standard deviations of a voxel's face are cut off
# by it. Half a Gaussian has 1.3, and a slab that ends there the root of 3.
SLICE_SIGMAS = 1.8
# A plane that passes nearer to the LiDAR than this, and its own uncertainty, is a beam's sheet.
LEAST_PLANE_DISTANCE_M = 0.1
# A plane has converged at this many points, if its tilt is known to this over the voxel's edge.
POINTS_TO_CONVERGE, CONVERGED_LIFT_M = 50, 0.01
# A converged voxel starts over when this many more points miss it than fit it: it has changed.
MISSES_TO_REBUILD = 50
# Fewer do if no point has fallen in it for this many scans.
MISSES_TO_REBUILD_STALE, STALE_SCANS = 3, 300
# A voxel this full and still without a plane may hold something that has left.
POINTS_TO_RETRY = 400
# Planes merge below the 95 % point of chi-square with three degrees of freedom.
JOIN_CHI_SQUARE = 7.81
# A voxel leaves a shared plane if about this many of its last points lie to one side of it, by
# more than their noise and a shared error of this size explain.
OFFSET_POINTS, OFFSET_SIGMA_M = 50, 0.003
