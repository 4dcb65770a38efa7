"""IMU pre-integration between neighbouring scans, with one pair of biases for the window.

The residuals are the first three of Voxel-SLAM's Eq. 4, and their Jacobians by gravity its Eq. 9.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.config.sections import ImuConfig
from mvlivo.geometry import so3
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import motion_covariance, transition
from mvlivo.odometry.esikf.state import BIASES, MOTION, Belief, State
from mvlivo.slam.ba.solver import Bundle, add_blocks

_UPRIGHT = State()  # its axes are the world's, so Jacobians at it are in the IMU's


class Preintegration(NamedTuple):
    """What the IMU measured over a span, in its frame at the start, as if in free fall."""

    seconds: float | np.ndarray  # the factor stacks many motions in one
    rotation: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    biases: np.ndarray  # (6,) that were taken off
    by_biases: np.ndarray  # (9, 6)
    whitener: np.ndarray  # (9, 9) W with W'W the inverse covariance


def preintegrate(imu: ImuBuffer, from_ns: int, to: Belief, noise: ImuConfig) -> Preintegration:
    motion = imu.integrate(to.state, from_ns, to.stamp_ns)
    F, by_reading = transition(_UPRIGHT, motion)
    covariance = motion_covariance(motion, by_reading, noise) + 1e-12 * np.eye(9)
    return Preintegration(
        motion.times[-1],
        motion.rotations[-1],
        motion.positions[-1],
        motion.velocities[-1],
        np.concatenate([to.state.gyro_bias, to.state.accel_bias]),
        F[MOTION, BIASES],
        np.linalg.inv(np.linalg.cholesky(covariance)),
    )


class ImuFactor:
    def __init__(
        self, motions: list[Preintegration], shared: np.ndarray, covariance: np.ndarray
    ) -> None:
        """Span k leads from pose k to the next. The rest is the prior on biases and gravity."""
        self._motions = Preintegration(*map(np.array, zip(*motions, strict=True)))
        self._shared = shared.copy()
        self._prior = np.linalg.inv(covariance + 1e-12 * np.eye(9))

    def __call__(self, bundle: Bundle, information: np.ndarray, gradient: np.ndarray) -> None:
        count, whitener = len(bundle.poses), self._motions.whitener
        k = np.arange(count - 1)
        columns = np.hstack(
            [
                6 * k[:, None] + np.arange(12),
                6 * count + 3 * k[:, None] + np.arange(6),
                np.tile(np.arange(bundle.size - 9, bundle.size), (count - 1, 1)),
            ]
        )
        residuals, jacobians = self.linearise(bundle)
        whitened = (whitener @ residuals[..., None])[..., 0]
        add_blocks(information, gradient, columns, whitener @ jacobians, whitened)
        information[-9:, -9:] += self._prior
        gradient[-9:] += self._prior @ (bundle.shared - self._shared)

    def linearise(self, bundle: Bundle) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (N, 9), and their Jacobians by two poses, two velocities and the rest."""
        motion, v = self._motions, bundle.velocities
        R, p = bundle.poses[:, :3, :3], bundle.poses[:, :3, 3]
        back, gravity = R[:-1].swapaxes(1, 2), bundle.shared[6:]
        t = np.reshape(motion.seconds, (-1, 1))
        travel = p[1:] - p[:-1] - v[:-1] * t - gravity * t**2 / 2
        gain = v[1:] - v[:-1] - gravity * t
        residuals = np.hstack(
            [
                Rotation.from_matrix(back @ R[1:] @ motion.rotation.swapaxes(1, 2)).as_rotvec(),
                np.einsum("nij,nj->ni", back, travel) - motion.position,
                np.einsum("nij,nj->ni", back, gain) - motion.velocity,
            ]
        )
        residuals -= np.einsum("nij,nj->ni", motion.by_biases, bundle.shared[:6] - motion.biases)

        zero, timed = np.zeros_like(back), back * t[..., None]
        by_biases = np.split(-motion.by_biases, 3, axis=1)
        return residuals, np.block(
            [
                [-back, zero, back, zero, zero, zero, by_biases[0], zero],
                [
                    back @ so3.hat(travel),
                    -back,
                    zero,
                    back,
                    -timed,
                    zero,
                    by_biases[1],
                    -timed * t[..., None] / 2,
                ],
                [back @ so3.hat(gain), zero, zero, zero, -back, back, by_biases[2], -timed],
            ]
        )
