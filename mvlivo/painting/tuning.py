"""The constants of colouring the map."""

# Colours are divided by the exposure against the usual one, to this power. What is usual
# follows the images over this much of the way, so the map keeps their brightness.
EXPOSURE_POWER, EXPOSURE_MEMORY_M = 0.9, 25.0
# Cameras are compared by images of this quality, and the map follows a change of this share.
LEAST_QUALITY_TO_COMPARE, LEAST_LEVEL_CHANGE = 0.3, 0.02
# An image of less quality, as of a covered camera, colours nothing while another camera sees.
LEAST_QUALITY_BESIDE_OTHERS = 0.1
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
