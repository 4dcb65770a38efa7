"""The parts of the image that show the rig itself, which stay in place while the camera turns.

Their corners are often the strongest, and would agree that the camera stands still.
"""

import cv2
import numpy as np

from mvlivo.jit import kernel
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.lucas_kanade import Pyramid

_BLOCK = 8  # pixels of the halved image


class BodyMask:
    def __init__(self, focal_length: float) -> None:
        self._least_turn = tuning.BODY_FLOW_PX / focal_length
        self._reference: tuple[np.ndarray, np.ndarray] | None = None  # an image and its axis
        self._mask: np.ndarray | None = None

    def added_to(
        self, mask: np.ndarray | None, pyramid: Pyramid, axis: np.ndarray
    ) -> np.ndarray | None:
        """`axis` is this image's optical axis in the world."""
        before, earlier_axis = self._reference = self._reference or (pyramid[1], axis)
        if np.linalg.norm(axis - earlier_axis) > self._least_turn:
            self._reference, self._mask = (pyramid[1], axis), None
            if (blocks := _unchanged_blocks(before, pyramid[1])).any():
                # A lone block may be an edge that lies along the flow.
                blocks *= cv2.boxFilter(blocks, -1, (3, 3), normalize=False) > tuning.BODY_BLOCKS
            if blocks.any():
                blocks, size = cv2.dilate(blocks, np.ones((3, 3), np.uint8)), pyramid[0].shape[::-1]
                self._mask = cv2.resize(blocks, size, interpolation=cv2.INTER_NEAREST)
        if mask is None or self._mask is None:
            return self._mask if mask is None else mask
        return mask | self._mask


def ride_along(
    tracks: np.ndarray, found: np.ndarray, R_world_imu: np.ndarray, focal_length: float
) -> np.ndarray:
    """The tracks that have stayed in place through a turn that is too small to make a mask.

    A gyro's bias fakes such a turn, so other tracks among those `found` must have moved.
    """
    if not found.any():
        return found
    rays = tracks["point"] - tracks["first_origin"]
    turned = np.einsum("nji,nj->ni", tracks["first_view"]["R_world_imu"], rays) @ R_world_imu.T
    expected = focal_length * np.linalg.norm(turned - rays, axis=1) / np.linalg.norm(rays, axis=1)
    moved = np.linalg.norm(tracks["pixel"] - tracks["first_pixel"], axis=1)
    expected = np.minimum(expected, np.sort(moved[found])[found.sum() * 3 // 4])
    expected = np.minimum(expected, tuning.BODY_FLOW_PX)  # in more, parallax may cancel the turn
    return (expected > tuning.RIDING_FLOW_PX) & (moved < tuning.RIDING_SHARE * expected)


@kernel
def _unchanged_blocks(before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """1 where the steps between pixels correlate both ways, which no change of exposure alters."""
    blocks = np.ones(((len(now) - 1) // _BLOCK, (now.shape[1] - 1) // _BLOCK), np.uint8)
    for line, column in np.ndindex(blocks.shape):
        for down, right in ((0, 1), (1, 0)):
            old2 = new2 = product = 0.0
            for y in range(line * _BLOCK, (line + 1) * _BLOCK):
                for x in range(column * _BLOCK, (column + 1) * _BLOCK):
                    old = float(before[y + down, x + right]) - float(before[y, x])
                    new = float(now[y + down, x + right]) - float(now[y, x])
                    old2, new2, product = old2 + old * old, new2 + new * new, product + old * new
            if product <= tuning.BODY_CORRELATION * (old2 * new2) ** 0.5:
                blocks[line, column] = 0
                break
    return blocks
