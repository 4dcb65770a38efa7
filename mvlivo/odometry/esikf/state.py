"""The filter's state: the IMU's block, and after it the blocks that the updaters register.

With one camera this holds Eq. 1 of Wang et al. Rotation errors multiply from the left:
R = Exp(error) R_estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.vectors import store_rotated, vector
from mvlivo.jit import kernel
from mvlivo.measurements import STANDARD_GRAVITY

IMU_DIMENSION = 27
ROTATION = slice(0, 3)
POSITION = slice(3, 6)
VELOCITY = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
GRAVITY = slice(15, 18)
UNMEASURED_RATE = slice(18, 21)
GYRO_SCALE = slice(21, 27)
SCALE_INDICES = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # of the matrix that those six make

POSE = slice(0, 6)
MOTION = slice(0, 9)
BIASES = slice(9, 15)
IMU = slice(0, IMU_DIMENSION)
# The rows of `State.packed`. The rotation has the first three, and the gyro's scale the last two.
POSITION_ROW, VELOCITY_ROW, GYRO_BIAS_ROW, ACCEL_BIAS_ROW = 3, 4, 5, 6
GRAVITY_ROW, UNMEASURED_RATE_ROW, GYRO_SCALE_ROW = 7, 8, 9


@dataclass(frozen=True)
class Block:
    """One sensor's states. A subclass lists them as fields: rotation matrices, vectors, numbers."""

    @cached_property
    def dimension(self) -> int:
        return sum(map(_dimension, _values(self)))

    def plus(self, error: np.ndarray) -> "Block":
        return type(self)(*_plus(_values(self), error)) if any(error.tolist()) else self

    def minus(self, other: "Block") -> np.ndarray:
        return np.zeros(self.dimension) if self is other else _minus(_values(self), _values(other))


@dataclass(frozen=True)
class State:
    R_world_imu: np.ndarray = field(default_factory=lambda: np.eye(3))
    position: np.ndarray = field(default_factory=lambda: np.zeros(3))
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    gyro_bias: np.ndarray = field(default_factory=lambda: np.zeros(3))
    accel_bias: np.ndarray = field(default_factory=lambda: np.zeros(3))
    gravity: np.ndarray = field(default_factory=lambda: np.array([0, 0, -STANDARD_GRAVITY]))
    # The true rate of turn less the gyro's reading, while the gyro is rejected or there is none.
    unmeasured_rate: np.ndarray = field(default_factory=lambda: np.zeros(3))
    # The gyro's errors of scale along x, y and z, and then of the angle between the other two axes.
    # They are a symmetric matrix, since a turn of all axes is part of the sensors' extrinsics.
    gyro_scale: np.ndarray = field(default_factory=lambda: np.zeros(6))
    blocks: Mapping[str, Any] = field(default_factory=dict)  # each sensor's Block, by its name

    @property
    def T_world_imu(self) -> np.ndarray:
        return se3.pose(self.R_world_imu, self.position)

    @cached_property
    def packed(self) -> np.ndarray:
        """The IMU's block for kernels, in rows of three and in the order of the fields."""
        return np.concatenate(_values(self)[:-1], axis=None, dtype=float).reshape(-1, 3)

    @staticmethod
    def unpacked(packed: np.ndarray, blocks: Mapping[str, Any]) -> "State":
        vectors, scale = packed[POSITION_ROW:GYRO_SCALE_ROW], packed[GYRO_SCALE_ROW:].ravel()
        state = State(packed[:3], *vectors, scale, blocks)  # type: ignore[call-arg]
        vars(state)["packed"] = packed
        return state

    @property
    def dimension(self) -> int:
        return IMU_DIMENSION + sum(block.dimension for block in self.blocks.values())

    def columns(self, sensor: str) -> slice:
        """Where a sensor's block lies in the error state."""
        return self._layout()[sensor]

    def plus(self, error: np.ndarray) -> "State":
        blocks = {
            name: self.blocks[name].plus(error[columns]) for name, columns in self._layout().items()
        }
        return State.unpacked(_packed_plus(self.packed, error), blocks)

    def minus(self, other: "State") -> np.ndarray:
        """The error with other.plus(error) == self."""
        blocks = [block.minus(other.blocks[name]) for name, block in self.blocks.items()]
        return np.concatenate([_minus(_values(self)[:-1], _values(other)[:-1]), *blocks])

    def _layout(self) -> dict[str, slice]:
        layout, start = {}, IMU_DIMENSION
        for name, block in self.blocks.items():
            layout[name] = slice(start, start := start + block.dimension)
        return layout


class Consider(NamedTuple):
    """The calibration's errors, which the filter accounts for but does not estimate.

    They are counted in their prior standard deviations. `consider.py` explains the method.
    """

    sensitivity: np.ndarray  # (dimension, C): how the state would follow a correction
    mean: np.ndarray  # (C,) and (C, C), as of the last review
    covariance: np.ndarray
    information: np.ndarray  # (C, C) and (C,): the normal equations gathered since that review
    information_vector: np.ndarray

    def mapped(self, sensitivity: np.ndarray) -> "Consider":
        return Consider(sensitivity, *self[1:])

    @staticmethod
    def none(dimension: int) -> "Consider":
        """For kernels, which take no None."""
        values, matrix = np.zeros(0), np.zeros((0, 0))
        return Consider(np.zeros((dimension, 0)), values, matrix, matrix, values)


@dataclass(frozen=True)
class Belief:
    """A Gaussian over the state at one instant."""

    stamp_ns: int
    state: State
    covariance: np.ndarray
    consider: Consider | None = None

    def with_block(self, sensor: str, block: Block) -> "Belief":
        """With a sensor's states appended, at first with no uncertainty."""
        state, more = (
            replace(self.state, blocks={**self.state.blocks, sensor: block}),
            block.dimension,
        )
        consider = self.consider and self.consider.mapped(
            np.pad(self.consider.sensitivity, ((0, more), (0, 0)))
        )
        return Belief(self.stamp_ns, state, np.pad(self.covariance, (0, more)), consider)

    def without_block(self, sensor: str) -> "Belief":
        """With a sensor's states marginalised out."""
        order = np.delete(np.arange(len(self.covariance)), self.state.columns(sensor))
        blocks = {name: block for name, block in self.state.blocks.items() if name != sensor}
        return replace(self.rearranged(order), state=replace(self.state, blocks=blocks))

    def rearranged(self, order: np.ndarray) -> "Belief":
        """With only these states of the error, in this order. The caller sets the mean."""
        consider = self.consider and self.consider.mapped(self.consider.sensitivity[order])
        covariance = self.covariance.take(order, 0).take(order, 1)
        return Belief(self.stamp_ns, self.state, covariance, consider)

    def transformed(self, state: State, F: np.ndarray) -> "Belief":
        """At a new state, whose error is F times the old one's."""
        consider = self.consider and self.consider.mapped(F @ self.consider.sensitivity)
        return Belief(self.stamp_ns, state, F @ self.covariance @ F.T, consider)

    def with_noise(self, columns: slice, covariance: np.ndarray) -> "Belief":
        widened = self.covariance.copy()
        widened[columns, columns] += covariance
        return replace(self, covariance=widened)


def summed_variance(covariance: np.ndarray, columns: slice) -> float:
    return sum(covariance.diagonal().tolist()[columns])


@kernel
def _packed_plus(packed: np.ndarray, error: np.ndarray) -> np.ndarray:
    moved = packed.copy()
    store_rotated(moved, vector(error), packed)
    for i in range(3, IMU_DIMENSION):
        moved[2 + i // 3, i % 3] += error[i]
    return moved


def _values(fields: Block | State) -> list[Any]:
    return [getattr(fields, name) for name in fields.__dataclass_fields__]


def _dimension(value: Any) -> int:
    return 1 if isinstance(value, float) else len(value)


def _plus(values: list[Any], error: np.ndarray) -> list[Any]:
    moved, start = [], 0
    for value in values:
        part = error[start : (start := start + _dimension(value))]
        if isinstance(value, float):
            moved.append(value + float(part[0]))
        else:
            moved.append(so3.exp(part) @ value if value.ndim == 2 else value + part)
    return moved


def _minus(values: list[Any], others: list[Any]) -> np.ndarray:
    pairs = zip(values, others, strict=True)
    return np.hstack([so3.log(a @ b.T) if np.ndim(a) == 2 else a - b for a, b in pairs])
