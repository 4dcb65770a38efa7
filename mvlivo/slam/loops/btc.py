"""Binary and triangle descriptors (BTC): upright things, and the triangles that they form.

Clouds are level, so the reference plane is the ground near each keypoint.
"""

import itertools

import cv2
import numpy as np

from mvlivo.jit import inlined, kernel
from mvlivo.slam import tuning

KEYPOINT = np.dtype([("position", "<f4", 3), ("bits", "<u4")])  # a bit for each occupied height
TRIANGLE = np.dtype([("sides", "f4", 3), ("bits", "u4", 3), ("corners", "u1", 3), ("left", "?")])

_PIXELS = 256  # across the image
_BINS = 28  # heights, which must fit the 32 bits
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def find_keypoints(points: np.ndarray, voxel_size: float) -> np.ndarray:
    """The pixels with the most occupied heights that stand alone, or end a wall."""
    cells, lowest = _lowest(points, tuning.BTC_PIXEL_VOXELS * voxel_size)
    ground = cv2.erode(lowest, np.ones((7, 7), np.uint8))
    bits, sums = _occupancy(points, cells, ground.ravel(), tuning.BTC_BIN_VOXELS * voxel_size)
    heights = _counts(bits).reshape(ground.shape)
    peaks = np.flatnonzero(_stand_out(heights))
    peaks = peaks[np.argsort(-heights.ravel()[peaks], kind="stable")]
    positions = np.column_stack([sums[peaks, :2] / sums[peaks, 2:], ground.ravel()[peaks]])
    kept: list[int] = []
    free, spots = np.ones(len(peaks), bool), positions[:, 0] + 1j * positions[:, 1]
    while free.any() and len(kept) < tuning.BTC_KEYPOINTS:
        kept.append(int(free.argmax()))
        free &= np.abs(spots - spots[kept[-1]]) > tuning.BTC_SPACING_VOXELS * voxel_size
    keypoints = np.zeros(len(kept), KEYPOINT)
    keypoints["position"], keypoints["bits"] = positions[kept], bits[peaks[kept]]
    return keypoints


def make_triangles(keypoints: np.ndarray) -> np.ndarray:
    """Each keypoint with pairs of its neighbours. Corner k faces side k; sides ascend."""
    spots = keypoints["position"][:, :2]
    gaps = np.linalg.norm(spots[:, None] - spots, axis=2)
    nearest = np.argsort(gaps, axis=1)[:, : tuning.BTC_NEIGHBOURS]
    pairs = itertools.combinations(range(1, nearest.shape[1]), 2)
    picks = np.array([(0, *pair) for pair in pairs], int).reshape(-1, 3)
    corners = np.sort(nearest[:, picks].reshape(-1, 3))
    corners = corners[np.unique(corners @ (1 << 16, 1 << 8, 1), return_index=True)[1]]
    sides = gaps[corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]]
    order = np.argsort(sides)
    triangles = np.zeros(len(corners), TRIANGLE)
    triangles["corners"] = corners = np.take_along_axis(corners, order, 1)
    triangles["sides"] = np.take_along_axis(sides, order, 1)
    triangles["bits"] = keypoints["bits"][corners]
    first, second = (spots[corners[:, k]] - spots[corners[:, 0]] for k in (1, 2))
    triangles["left"] = first[:, 0] * second[:, 1] > first[:, 1] * second[:, 0]
    return triangles


class TriangleIndex:
    """Every keyframe's triangles, in the order of their rounded sides."""

    def __init__(self, keypoints: list[np.ndarray]) -> None:
        self._keys, self._owners = np.zeros(0, np.int64), np.zeros(0, np.int32)
        self._triangles, self._count = np.zeros(0, f"V{TRIANGLE.itemsize}"), 0
        self.add(keypoints)

    def add(self, keypoints: list[np.ndarray]) -> None:
        """Those of further keyframes, which are numbered as they come."""
        if not keypoints:
            return
        parts = list(map(make_triangles, keypoints))
        triangles = np.concatenate(parts)
        owners = self._count + np.repeat(np.arange(len(parts)), list(map(len, parts)))
        keys = _keys(_cells(triangles["sides"]), triangles["left"])
        order = np.argsort(keys)
        places = np.searchsorted(self._keys, keys[order])
        self._keys = np.insert(self._keys, places, keys[order])
        self._owners = np.insert(self._owners, places, owners[order])
        rows = triangles.view(self._triangles.dtype)[order]
        self._triangles = np.insert(self._triangles, places, rows)
        self._count += len(parts)

    def votes(self, keypoints: np.ndarray) -> np.ndarray:
        """By keyframe, query keypoint and its keypoint: the like triangles that pair the two."""
        triangles = make_triangles(keypoints)
        cells = _cells(triangles["sides"] - tuning.BTC_SIDE_TOLERANCE_M)[:, None] + _CORNERS
        keys = _keys(cells, triangles["left"][:, None])
        starts, ends = (np.searchsorted(self._keys, keys + past) for past in (0, 1))
        votes = np.zeros((self._count, tuning.BTC_KEYPOINTS, tuning.BTC_KEYPOINTS), np.uint8)
        _vote(triangles, starts, ends, self._triangles.view(TRIANGLE), self._owners, votes)
        return votes


def _cells(sides: np.ndarray) -> np.ndarray:
    return np.floor(sides / (2 * tuning.BTC_SIDE_TOLERANCE_M)).astype(np.int64)


def _keys(cells: np.ndarray, left: np.ndarray) -> np.ndarray:
    return cells @ (1 << 41, 1 << 21, 2) + left


@inlined
def _ones(bits: int) -> int:
    bits -= bits >> 1 & 0x55555555
    bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333)
    return (bits + (bits >> 4) & 0x0F0F0F0F) * 0x01010101 >> 24 & 0xFF


@kernel
def _counts(bits: np.ndarray) -> np.ndarray:
    counts = np.empty(len(bits), np.int64)
    for i in range(len(bits)):
        counts[i] = _ones(bits[i])
    return counts


@kernel
def _lowest(points: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's pixel, or -1, and the image of the least heights."""
    cells, lowest = np.full(len(points), -1), np.full((_PIXELS, _PIXELS), 1e9, np.float32)
    for i in range(len(points)):
        x, y = points[i, 0] / pixel + _PIXELS / 2, points[i, 1] / pixel + _PIXELS / 2
        if 0 <= x < _PIXELS and 0 <= y < _PIXELS:
            cells[i] = int(y) * _PIXELS + int(x)
            lowest[int(y), int(x)] = min(lowest[int(y), int(x)], points[i, 2])
    return cells, lowest


@kernel
def _occupancy(
    points: np.ndarray, cells: np.ndarray, ground: np.ndarray, bin_height: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's bits, and the sums of x, y and 1 over the points that set them."""
    bits, sums = np.zeros(len(ground), np.int64), np.zeros((len(ground), 3))
    for i, cell in enumerate(cells):
        level = (points[i, 2] - ground[cell]) / bin_height - 1  # the ground itself sets none
        if cell >= 0 and 0 <= level < _BINS:
            bits[cell] |= 1 << int(level)
            sums[cell, 0] += points[i, 0]
            sums[cell, 1] += points[i, 1]
            sums[cell, 2] += 1
    return bits, sums


@kernel
def _stand_out(heights: np.ndarray) -> np.ndarray:
    """Whether a pixel is high, and not in the middle of a line of high ones."""
    result = np.zeros(heights.shape, np.bool_)
    for y in range(3, _PIXELS - 3):
        for x in range(3, _PIXELS - 3):
            height = heights[y, x]
            result[y, x] = height >= tuning.BTC_MIN_BINS
            for step in range(12 if result[y, x] else 0):  # half way round a square of radius 3
                dx, dy = (3, step - 3) if step < 6 else (9 - step, 3)
                if 2 * min(heights[y + dy, x + dx], heights[y - dy, x - dx]) >= height:
                    result[y, x] = False
    return result


@kernel
def _vote(
    ours: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    theirs: np.ndarray,
    owners: np.ndarray,
    votes: np.ndarray,
) -> None:
    for i in range(len(ours)):
        for cell in range(starts.shape[1]):
            for j in range(starts[i, cell], ends[i, cell]):
                misfit = similarity = 0.0
                for k in range(3):
                    misfit = max(misfit, abs(ours[i].sides[k] - theirs[j].sides[k]))
                if misfit > tuning.BTC_SIDE_TOLERANCE_M:
                    continue
                for k in range(3):
                    a, b = int(np.int64(ours[i].bits[k])), int(np.int64(theirs[j].bits[k]))
                    similarity += 2 * _ones(a & b) / (_ones(a) + _ones(b)) / 3
                for k in range(3 if similarity > tuning.BTC_MIN_SIMILARITY else 0):
                    pair = owners[j], ours[i].corners[k], theirs[j].corners[k]
                    votes[pair] = min(votes[pair] + 1, 255)
