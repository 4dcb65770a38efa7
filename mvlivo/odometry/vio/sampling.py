"""Reading images between their pixels. Past the border, the edge repeats."""

import numpy as np

from mvlivo.geometry.vectors import Vector, add, scale, store
from mvlivo.jit import inlined, kernel


@inlined
def grey_at(image: np.ndarray, x: float, y: float) -> float:
    left, right_share = _split(x, image.shape[1])
    top, bottom_share = _split(y, image.shape[0])
    upper = _blend(image[top, left], image[top, left + 1], right_share)
    lower = _blend(image[top + 1, left], image[top + 1, left + 1], right_share)
    return _blend(upper, lower, bottom_share)


@inlined
def store_window(window: np.ndarray, image: np.ndarray, x: float, y: float) -> None:
    """The grey levels in a square around a place. Inside the image, they all blend alike."""
    size = len(window)
    x, y = x - size // 2, y - size // 2
    is_inside = 0 <= x < image.shape[1] - size - 1 and 0 <= y < image.shape[0] - size - 1
    left, top = (int(x), int(y)) if is_inside else (0, 0)
    right_share, bottom_share = x - left, y - top
    for line in range(size):
        if not is_inside:
            for k in range(size):
                window[line, k] = grey_at(image, x + k, y + line)
            continue
        upper, lower = image[top + line][left:], image[top + line + 1][left:]
        for k in range(size):
            above = _blend(upper[k], upper[k + 1], right_share)
            below = _blend(lower[k], lower[k + 1], right_share)
            window[line, k] = _blend(above, below, bottom_share)


@inlined
def colour_at(image: np.ndarray, x: float, y: float) -> Vector:
    left, right_share = _split(x, image.shape[1])
    top, bottom_share = _split(y, image.shape[0])
    upper = _mix(_rgb(image, left, top), _rgb(image, left + 1, top), right_share)
    lower = _mix(_rgb(image, left, top + 1), _rgb(image, left + 1, top + 1), right_share)
    return _mix(upper, lower, bottom_share)


@kernel
def colours_at(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    colours = np.empty((len(pixels), 3))
    for i in range(len(pixels)):
        store(colours[i], colour_at(image, pixels[i, 0], pixels[i, 1]))
    return colours


def colours_and_gradients(image: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) colours, and their (N, 3, 2) central differences in x and y."""
    stencil = pixels + np.array([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])[:, None]
    colours = colours_at(image, stencil.reshape(-1, 2)).reshape(5, -1, 3)
    return colours[0], (colours[1:3] - colours[3:]).transpose(1, 2, 0)


@inlined
def _split(coordinate: float, length: int) -> tuple[int, float]:
    inside = min(coordinate, length - 1.001) if coordinate > 0 else 0.0  # NaN lands on 0 too
    return int(inside), inside - int(inside)


@inlined
def _rgb(image: np.ndarray, x: int, y: int) -> Vector:
    return np.float64(image[y, x, 0]), np.float64(image[y, x, 1]), np.float64(image[y, x, 2])


@inlined
def _mix(a: Vector, b: Vector, share: float) -> Vector:
    return add(scale(a, 1 - share), scale(b, share))


@inlined
def _blend(a: float, b: float, share: float) -> float:
    return a * (1 - share) + b * share
