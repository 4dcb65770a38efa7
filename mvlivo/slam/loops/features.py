"""Visual place recognition (LVI-Fusion, Sec. 3.6): ORB features of the thumbnails, with depth.

They are matched directly, which needs no vocabulary, and geometry must confirm the pairs.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from mvlivo.geometry import se3
from mvlivo.slam import tuning
from mvlivo.slam.keyframe import Keyframe

_PATCH_PX = 31
_ENLARGEMENT = 2  # so that a patch is a small part of a thumbnail


class Features(NamedTuple):
    positions: np.ndarray = np.zeros((0, 3))  # in the keyframe's frame
    descriptors: np.ndarray = np.zeros((0, 32), np.uint8)


def find_features(keyframe: Keyframe) -> Features:
    if keyframe.thumbnail is None:
        return Features()
    grey, K, T_body_camera = keyframe.thumbnail
    large = cv2.resize(grey, None, fx=_ENLARGEMENT, fy=_ENLARGEMENT, interpolation=cv2.INTER_CUBIC)
    orb = cv2.ORB.create(tuning.ORB_FEATURES, 1.3, 4, _PATCH_PX // 2, fastThreshold=7)
    corners, descriptors = orb.detectAndCompute(large, None)
    local = se3.apply(se3.inverse(T_body_camera), keyframe.cloud)
    local = local[local[:, 2] > tuning.ORB_NEAREST_M]
    if not len(corners) or len(local) < 3:
        return Features()
    rays = ((np.array([each.pt for each in corners]) + 0.5) / _ENLARGEMENT - 0.5 - K[2:]) / K[:2]
    gaps, nearest = KDTree(local[:, :2] / local[:, 2:]).query(rays, 3)
    depths = np.median(local[nearest, 2], axis=1)
    has_depth = gaps[:, 0] * depths < tuning.QUATRO_TOLERANCE_M
    positions = np.column_stack([rays * depths[:, None], depths])[has_depth]
    return Features(se3.apply(T_body_camera, positions), descriptors[has_depth])


def paired(ours: Features, theirs: Features) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the features that are each other's nearest, and near."""
    matches = []
    if len(ours.positions) and len(theirs.positions):
        matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
        matches = list(matcher.match(ours.descriptors, theirs.descriptors))
    near = [(m.queryIdx, m.trainIdx) for m in matches if m.distance < tuning.ORB_MAX_BITS]
    first, second = np.array(near, int).reshape(-1, 2).T
    return ours.positions[first], theirs.positions[second]
