"""Draws the README's picture from the result of `mvlivo demo`: draw_map.py RESULT_DIR PICTURE."""

import sys
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.results.formats import ply_size, read_ply

SIZE, OVERSAMPLING, FOCAL_LENGTH = (1500, 700), 2, 1120
EYE, TARGET = np.array([-1.0, -28.0, 8.0]), np.array([21.0, -22.5, 2.6])  # in the simulator's world
BACKGROUND, PATH = (24, 27, 34), (255, 90, 54)
DOT_RADIUS_M = 0.05


def first_pose(path: Path) -> np.ndarray:
    row = np.loadtxt(path)[0]
    return se3.pose(Rotation.from_quat(row[4:]).as_matrix(), row[1:4])


def draw(points: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Dots from far to near."""
    forward = (TARGET - EYE) / np.linalg.norm(TARGET - EYE)
    right = np.cross(forward, (0, 0, 1)) / np.linalg.norm(forward[:2])
    seen = (points - EYE) @ np.array([right, np.cross(forward, right), forward]).T
    order = np.argsort(-seen[:, 2])[: np.count_nonzero(seen[:, 2] > 1)]
    zooms = OVERSAMPLING * FOCAL_LENGTH / seen[order, 2]
    size = OVERSAMPLING * np.array(SIZE)
    pixels = (seen[order, :2] * zooms[:, None] + size / 2).round().astype(int)
    radii = (DOT_RADIUS_M * zooms).round().astype(int)
    canvas = np.full((size[1], size[0], 3), BACKGROUND, np.uint8)
    for dot in zip(pixels.tolist(), radii.tolist(), colours[order].tolist(), strict=True):
        cv2.circle(canvas, *dot, cv2.FILLED)
    return cv2.resize(canvas, SIZE, interpolation=cv2.INTER_AREA)


def main(result: Path, picture: Path) -> None:
    (cloud,) = read_ply(result / "map.ply", ply_size(result / "map.ply"))
    coloured = cloud.colours.any(1)
    poses = np.loadtxt(result / "trajectory.tum")[:, 1:4]
    path = np.linspace(poses[:-1], poses[1:], 10).reshape(-1, 3)
    T_world_map = first_pose(result / "groundtruth.tum") @ se3.inverse(
        first_pose(result / "trajectory.tum")
    )
    points = se3.apply(T_world_map, np.vstack([cloud.points[coloured], path]))
    brightened = np.minimum(1.15 * cloud.colours[coloured], 255)
    rgb = draw(points, np.vstack([brightened, np.tile(PATH, (len(path), 1))]))
    Image.fromarray(rgb).save(picture, quality=85, optimize=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
