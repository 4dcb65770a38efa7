"""The constants of the texture map and of the intensity's update."""

# --- The response of a LiDAR
# Its gains are learned at these many ranges, each the root of two times the last, at these many
# cosines of incidence, and for each elevation of this width in degrees, which stands for a ring.
RANGE_KNOTS, NEAREST_KNOT_M, INCIDENCE_KNOTS, RING_DEG = 15, 0.5, 8, 0.1
# A gain moves halfway to what this many returns of one scan say.
HALFWAY_RETURNS = 30.0
# The passes over the first scan that fit the gains. Each later scan gets one.
FIRST_PASSES = 10
# The share by which each scan draws the mean reflectance back to 1.
LEVEL_MEMORY = 0.1

# --- Points
# At most so many returns of a scan are used, within this range and above this cosine of incidence.
MOST_POINTS, FARTHEST_M, LEAST_FACING = 12_000, 40.0, 0.05
# How far a return may lie from its plane, as a standard deviation.
PLANE_TOLERANCE_M = 0.03
# Reflectances are 1 on average. A retroreflector counts as this much.
BRIGHTEST = 4.0

# --- The texture map
# The edges of its cells in each grid. Coarse ones reach a pose that is far off.
CELL_EDGES_M = 0.2, 0.45, 1.0
CELL_BUDGET = 150_000
# A cell's gradient is taken to be zero, as firmly as this many evenly spread returns would show.
PRIOR_RETURNS = 3.0
# It has none unless its returns spread this far both ways, as a standard deviation in its edge.
LEAST_WIDTH = 0.15
# The standard deviation of a reflectance about a cell's fit, before the cell has shown its own.
PRIOR_SIGMA = 0.15
# The map is kept up for this long after the LiDARs have last left a direction weak.
KEPT_S = 1.0
# A scan that it cannot place is added only if the pose is known to this against it.
SMEARING_M = 0.04

# --- The update
# A scan is split into this many sectors. Each measures the pose, and at best to this many metres.
SECTORS, SECTOR_SIGMA_M = 6, 0.01
# A gradient measures a motion if the cosine between the two exceeds this.
LEAST_GRADIENT_FACING = 0.5
# The gradients along a direction count if they predict the new scan: by this many standard
# deviations, with this share of their contrast, and if that is above the response's own error.
LEAST_SIGMAS, LEAST_PREDICTED_SHARE, LEAST_CONTRAST = 6.0, 0.35, 0.008
# They must also hold this share of the whole texture. Stripes along the way have none, though
# they seem to have some where few scan lines cross them.
LEAST_SHARE_ALONG = 0.15
# In standard deviations: from here on, a residual's weight falls.
CAUCHY_SIGMAS = 2.5
# The pose's variance lowers the fine grids' weights, and fades by this factor with each iteration.
POSE_FADE = 0.4
SETTLED_M, MAX_ITERATIONS = 1e-3, 12
