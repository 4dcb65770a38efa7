"""3-vectors as tuples, which stay in registers: kernels get vector algebra without allocating."""

import math
from typing import Any

import numpy as np

from mvlivo.jit import inlined, kernel

Vector = tuple[float, float, float]
VectorLike = Vector | np.ndarray
Record = Any  # one element of a structured array, whose fields kernels read as attributes


@inlined
def row(array: np.ndarray, i: int) -> Vector:
    return np.float64(array[i, 0]), np.float64(array[i, 1]), np.float64(array[i, 2])


@inlined
def vector(values: np.ndarray) -> Vector:
    return np.float64(values[0]), np.float64(values[1]), np.float64(values[2])


@inlined
def store(target: np.ndarray, a: Vector) -> None:
    target[0], target[1], target[2] = a


@inlined
def add(a: VectorLike, b: VectorLike) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def subtract(a: VectorLike, b: VectorLike) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scale(a: VectorLike, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def dot(a: VectorLike, b: VectorLike) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: VectorLike, b: VectorLike) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def unit(a: Vector) -> Vector:
    return scale(a, 1.0 / math.sqrt(dot(a, a)))


@inlined
def transform(matrix: np.ndarray, a: Vector) -> Vector:
    """The upper left 3x3 block of `matrix` times `a`."""
    return dot(row(matrix, 0), a), dot(row(matrix, 1), a), dot(row(matrix, 2), a)


@inlined
def transform_back(matrix: np.ndarray, a: Vector) -> Vector:
    """The transpose of `matrix` times `a`."""
    first_two = add(scale(row(matrix, 0), a[0]), scale(row(matrix, 1), a[1]))
    return add(first_two, scale(row(matrix, 2), a[2]))


@inlined
def carry(T: np.ndarray, a: Vector) -> Vector:
    """Apply a 4x4 pose to a point."""
    return add(transform(T, a), (T[0, 3], T[1, 3], T[2, 3]))


@inlined
def rotate(rotation_vector: Vector, a: Vector) -> Vector:
    """Exp(rotation_vector) a, by Rodrigues' formula."""
    angle = math.sqrt(dot(rotation_vector, rotation_vector))
    once = cross(rotation_vector, a)
    if angle < 1e-8:
        return add(a, once)
    twice = scale(cross(rotation_vector, once), 2.0 * (math.sin(angle / 2) / angle) ** 2)
    return add(add(a, scale(once, math.sin(angle) / angle)), twice)


@inlined
def store_rotated(target: np.ndarray, rotation_vector: Vector, R: np.ndarray) -> None:
    """Exp(rotation_vector) R, in the first three rows of both. They may be the same array."""
    for a in range(3):
        column = rotate(rotation_vector, (R[0, a], R[1, a], R[2, a]))
        target[0, a], target[1, a], target[2, a] = column


@kernel
def principal_axes(matrix: np.ndarray) -> tuple[Vector, Vector, Vector, Vector]:
    """Eigenvalues of a symmetric 3x3 matrix, ascending, and then their three eigenvectors."""
    lone_axis = _lone_eigenvector(matrix)
    lone = dot(lone_axis, transform(matrix, lone_axis))
    # The other two come from the 2x2 matrix in the plane across it.
    u = unit(cross(lone_axis, (1.0, 0.0, 0.0) if abs(lone_axis[0]) < 0.7 else (0.0, 1.0, 0.0)))
    v = cross(lone_axis, u)
    image_u = transform(matrix, u)
    uu, uv, vv = dot(u, image_u), dot(v, image_u), dot(v, transform(matrix, v))
    mean, radius = (uu + vv) / 2, math.sqrt((uu - vv) ** 2 / 4 + uv * uv)
    along_u, along_v = (radius + (uu - vv) / 2, uv) if uu >= vv else (uv, radius + (vv - uu) / 2)
    major = unit(add(scale(u, along_u), scale(v, along_v))) if radius > 1e-30 else u
    minor = cross(major, lone_axis)
    if lone <= mean:
        return (lone, mean - radius, mean + radius), lone_axis, minor, major
    return (mean - radius, mean + radius, lone), minor, major, lone_axis


@inlined
def _lone_eigenvector(matrix: np.ndarray) -> Vector:
    """That of the eigenvalue farthest from the others, for which the closed form is accurate."""
    mean = (matrix[0, 0] + matrix[1, 1] + matrix[2, 2]) / 3
    a, b, c = _shifted_rows(matrix, mean)
    size = math.sqrt((dot(a, a) + dot(b, b) + dot(c, c)) / 6) + 1e-30
    cosine = dot(a, cross(b, c)) / (2 * size * size * size)
    offset = 2 * size * math.cos(math.acos(min(abs(cosine), 1.0)) / 3)
    a, b, c = _shifted_rows(matrix, mean + math.copysign(offset, cosine))
    best = (0.0, 0.0, 1e-100)
    for candidate in (cross(a, b), cross(b, c), cross(c, a)):
        if dot(candidate, candidate) > dot(best, best):
            best = candidate
    return unit(best)


@inlined
def _shifted_rows(matrix: np.ndarray, shift: float) -> tuple[Vector, Vector, Vector]:
    return (
        subtract(row(matrix, 0), (shift, 0.0, 0.0)),
        subtract(row(matrix, 1), (0.0, shift, 0.0)),
        subtract(row(matrix, 2), (0.0, 0.0, shift)),
    )
