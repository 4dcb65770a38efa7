"""The tuning constants of cleaning and meshing."""

import math

# Cleaning, which docs/moving-objects.md explains
LOGGED_RAY_SHARE = 1 / 3  # of a deskewed scan; a scan has one vote, however many rays agree
MAX_LOGGED_RAYS = 15_000  # a scan, which has more points at speed; bounds the disk's use
RAY_REACH_M = 40.0  # farther out, the error of a ray's direction outgrows MISS_RADIUS_M
# A hit counts from farther off than a miss, which is what saves poles, edges and leaves.
HIT_RADIUS_M, MISS_RADIUS_M = 0.15, 0.05
# A ray that skims the ground ends well after the points that it nearly touches.
RAY_END_MARGIN_M, RAY_END_MARGIN_SHARE = 0.3, 0.1
VOTING_CELL_M = 0.4  # a ray meets the points of the cells that it crosses; over two hit radii
CLEAR_LEAD_VOTES = 2  # for each point of a cell, so that one stray ray removes nothing

# Meshing
MESH_MAX_CELLS = 1_500_000  # that hold points, unless the user sets their size; bounds the memory
MESH_REACH_CELLS = 1.9  # of a point's say in the distance; under half of one of Open3D's blocks
MESH_MIN_PIECE_VERTICES = 20  # smaller pieces are noise
NORMAL_NEIGHBOURS = 16  # points; enough to average the noise, and few enough to keep corners
PATCH_NEIGHBOURS = 9  # points, itself included: on a surface, the cells all round
PATCH_MIN_COSINE = math.cos(math.radians(25))  # between normals of one patch; a corner ends it
