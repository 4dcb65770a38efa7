"""A mover painted into the images, for the tests of masks."""

import numpy as np

from mvlivo.measurements import Image
from mvlivo.sim.simulation import EPOCH_NS

SECONDS = 2.5


def intruded(walk, speed=60):
    """The walk, with a chequered magenta card that crosses the view; and the card's masks."""
    events, masks = [], []
    for arrival, item in walk.until(SECONDS):
        if isinstance(item, Image):
            left, pixels = 60 + round(speed * (item.stamp_ns - EPOCH_NS) / 1e9), item.pixels.copy()
            squares = (np.indices((140, 80)) // 8).sum(0) % 2
            pixels[100:, left : left + 80] = np.outer(155 + 100 * squares, (1, 0, 1)).reshape(
                140, 80, 3
            )
            item = Image(item.stamp_ns, pixels)
            masks.append((arrival, item.stamp_ns, (pixels[::2, ::2, 1] == 0).astype(np.uint8)))
        events.append((arrival, item))
    return events, masks


def magenta(colours):
    red, green, blue = colours.T.astype(float)
    return int((np.minimum(red, blue) > 2 * green + 20).sum())
