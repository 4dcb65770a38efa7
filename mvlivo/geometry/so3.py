"""Rotations as 3x3 matrices."""

import math

import numpy as np

IDENTITY = np.eye(3)
_GENERATORS = np.cross(np.eye(3)[None], np.eye(3)[:, None]).reshape(3, 9)


def hat(vectors: np.ndarray) -> np.ndarray:
    """The matrices with hat(a) @ b = a x b, for one vector or a stack."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def exp(vector: np.ndarray) -> np.ndarray:
    angle = math.hypot(*vector.tolist())
    return _polynomial(vector, _sinc(angle), _sinc(angle / 2) ** 2 / 2)


def log(R: np.ndarray) -> np.ndarray:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R.tolist()
    axis_sine, cosine = ((zy - yz) / 2, (xz - zx) / 2, (yx - xy) / 2), (xx + yy + zz - 1) / 2
    angle = math.atan2(math.hypot(*axis_sine), cosine)
    if cosine > -0.9:
        return np.array(axis_sine) / _sinc(angle)
    # Near a half turn the sine vanishes, but the symmetric part still holds the axis.
    outer = (R + R.T) / 2 - cosine * np.eye(3)
    axis = outer[np.argmax(outer.diagonal())]
    return math.copysign(angle, axis @ axis_sine) * axis / np.linalg.norm(axis)


def angle_between(R: np.ndarray, other: np.ndarray) -> float:
    chord = math.dist(R.ravel().tolist(), other.ravel().tolist()) / 2**0.5
    return 2 * math.asin(min(chord / 2, 1.0))


def from_roll_pitch(up: np.ndarray) -> np.ndarray:
    """The rotation without yaw that carries the direction `up` to +z."""
    roll, pitch = math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2]))
    return exp(np.array([0.0, pitch, 0.0])) @ exp(np.array([roll, 0.0, 0.0]))


def from_quaternion_xyzw(quaternion: np.ndarray) -> np.ndarray:
    unit = quaternion / np.linalg.norm(quaternion)
    skew = hat(unit[:3])
    return np.eye(3) + 2 * unit[3] * skew + 2 * skew @ skew


def to_quaternion_xyzw(R: np.ndarray) -> np.ndarray:
    x, y, z = log(R).tolist()
    half = math.hypot(x, y, z) / 2
    factor = _sinc(half) / 2
    return np.array([factor * x, factor * y, factor * z, math.cos(half)])


def best_rotation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The R that brings R source nearest to target, row by row."""
    left, _, right = np.linalg.svd(target.T @ source)
    return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right


def _polynomial(vector: np.ndarray, a: float, b: float) -> np.ndarray:
    """I + a hat(vector) + b hat(vector)^2, in plain floats, which are faster at this size."""
    x, y, z = vector.tolist()
    return np.array(
        [
            [1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y],
            [b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x],
            [b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)],
        ]
    )


def _sinc(angle: float) -> float:
    return math.sin(angle) / angle if angle > 1e-8 else 1.0
