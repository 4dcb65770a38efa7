"""The camera's block of the state: its mounting, its clock, its intrinsics and its shutter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvlivo.config.schema import CameraConfig
from mvlivo.geometry import se3
from mvlivo.odometry.esikf.state import Belief, Block, State
from mvlivo.odometry.vio import tuning

CAMERA = "camera"
ROTATION, POSITION, TIME_OFFSET, INTRINSICS = slice(0, 3), slice(3, 6), 6, slice(7, 11)
READOUT_TIME, DIMENSION = 11, 12
_SIZES = 3, 3, 1, 4, 1


@dataclass(frozen=True)
class CameraState(Block):
    R_imu_camera: np.ndarray
    position: np.ndarray
    time_offset: float  # the middle row's exposure = image stamp + offset
    K: np.ndarray
    readout_time: float = 0.0  # from the top row's exposure to the bottom row's

    @property
    def T_imu_camera(self) -> np.ndarray:
        return se3.pose(self.R_imu_camera, self.position)


def camera_state(state: State) -> CameraState:
    return state.blocks[CAMERA]


def standard_deviations(belief: Belief) -> np.ndarray:
    return np.sqrt(np.abs(belief.covariance.diagonal()[belief.state.columns(CAMERA)]))


class Calibrator:
    """Takes the given calibration for a careful one, until the images contradict that.

    A wide prior from the start would let a good calibration wander where the motion hides it.
    """

    def __init__(self, camera: CameraConfig, first_sigmas: Sequence[float]) -> None:
        T, K = se3.from_values(camera.T_imu_camera), np.array(camera.K, float)
        offset, readout_time = float(camera.time_offset_s), float(camera.readout_time_s)
        self.given = CameraState(T[:3, :3].copy(), T[:3, 3].copy(), offset, K, readout_time)
        self._first_sigmas = first_sigmas
        self.is_trusted = camera.refine_calibration
        self._is_refined = camera.refine_calibration
        self._walk = self._covariance(tuning.CALIBRATION_WALKS)
        self._last_ns = 0

    def prior(self, belief: Belief) -> Belief:
        """With the camera's block, and with what that may have walked since the last image."""
        seconds, self._last_ns = max(belief.stamp_ns - self._last_ns, 0) * 1e-9, belief.stamp_ns
        if CAMERA in belief.state.blocks:
            noise = seconds * self._walk
        else:
            belief = belief.with_block(CAMERA, self.given)
            noise = self._covariance(self._first_sigmas)
        belief = belief.with_noise(belief.state.columns(CAMERA), noise)
        if self.is_trusted:
            moved = np.abs(camera_state(belief.state).minus(self.given))
            limits = tuning.CONTRADICTION_SIGMAS * self._sigmas(self._first_sigmas)
            if (moved > limits)[:READOUT_TIME].any():
                belief, self.is_trusted = self.widened(belief), False
        return belief

    def widened(self, belief: Belief) -> Belief:
        """As uncertain as a calibration by hand."""
        noise = self._covariance(tuning.UNCALIBRATED_SIGMAS)
        return belief.with_noise(belief.state.columns(CAMERA), noise)

    def warning(self, belief: Belief) -> str:
        """What has ended far from its given value, or nothing."""
        errors = camera_state(belief.state).minus(self.given)
        errors[np.abs(errors) < tuning.CONTRADICTION_SIGMAS * standard_deviations(belief)] = 0
        sizes = (
            np.linalg.norm(errors[ROTATION]),
            np.linalg.norm(errors[POSITION]),
            abs(errors[TIME_OFFSET]),
            np.abs(errors[INTRINSICS]).max() / self.given.K[0],
        )
        texts = (
            f"its rotation by {np.degrees(sizes[0]):.1f} deg",
            f"its position by {100 * sizes[1]:.0f} cm",
            f"its time offset by {1e3 * errors[TIME_OFFSET]:+.0f} ms",
            f"K by {sizes[3]:.1%}",
        )
        far = np.compress(np.greater(sizes, tuning.FAR_FROM_GIVEN), texts)
        if not len(far):
            return ""
        return (
            f"The camera's calibration ended far from the given one: {', '.join(far)}. Run "
            "`mvlivo calibrate`, or copy calibration.json's values into the settings."
        )

    def _sigmas(self, by_kind: Sequence[float]) -> np.ndarray:
        sigmas = np.repeat(by_kind, _SIZES) * self._is_refined
        sigmas[INTRINSICS] *= self.given.K[0]
        return sigmas

    def _covariance(self, by_kind: Sequence[float]) -> np.ndarray:
        covariance = np.diag(self._sigmas(by_kind) ** 2)
        fx, fy = INTRINSICS.start, INTRINSICS.start + 1
        covariance[fx, fy] = covariance[fy, fx] = tuning.FOCAL_CORRELATION * covariance[fx, fx]
        return covariance
