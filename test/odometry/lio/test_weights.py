"""What the matches of one region are worth together."""

import numpy as np

from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import PLANE
from mvlivo.odometry.lio.point_to_plane import Matches
from mvlivo.odometry.lio.weights import match_weights, regions_of

NOISE = 0.02


def sigma_of(count, offset=0.0, pose_sigma=0.0):
    """Of the shift that so many points of one far wall measure."""
    rng, planes = np.random.default_rng(0), np.zeros(1, PLANE)
    planes["centre"], planes["normal"] = (20, 0, 0), (1, 0, 0)
    points = np.c_[np.full(count, 20 + offset), rng.uniform(0.1, 2.9, (count, 2))]
    variances, first = np.full(count, NOISE**2), np.zeros(count, int)
    matches = Matches(first, variances, variances + pose_sigma**2, first)
    weights = match_weights(planes, matches, points, regions_of(points, 0.5), np.zeros(3))
    return weights.sum() ** -0.5


def test_few_points_average_out_and_many_do_not():
    assert np.isclose(sigma_of(4), NOISE / 2, rtol=0.1)
    assert np.isclose(sigma_of(4000), tuning.SHARED_SIGMA_M, rtol=0.1)


def test_a_region_that_is_off_as_a_whole_loses_its_weight_unless_the_pose_is_unsure():
    assert sigma_of(1000, offset=0.03) > 0.015
    assert sigma_of(1000, offset=0.03, pose_sigma=0.05) < 0.004
