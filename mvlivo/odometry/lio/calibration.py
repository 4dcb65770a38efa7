"""A LiDAR's block of the state: its extrinsic, its time offset, and the elevation of its beams."""

from dataclasses import dataclass

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.vectors import cross, row, store, vector
from mvlivo.jit import kernel
from mvlivo.odometry.calibration import Limits, Parameter
from mvlivo.odometry.esikf.state import GRAVITY, POSE, ROTATION, Block, State
from mvlivo.odometry.lio import tuning

EXTRINSIC_ROTATION, EXTRINSIC_POSITION, DELAY, ELEVATION, DIMENSION = (
    slice(0, 3),
    slice(3, 6),
    6,
    7,
    8,
)
_PARTS = {
    "rotation": EXTRINSIC_ROTATION,
    "position": EXTRINSIC_POSITION,
    "time offset": slice(DELAY, DELAY + 1),
    "beam elevation": slice(ELEVATION, ELEVATION + 1),
}


@dataclass(frozen=True)
class LidarState(Block):
    R_imu_lidar: np.ndarray
    position: np.ndarray
    delay: float = 0.0  # s; a point's true time less the time that the settings give it
    elevation: float = 0.0  # rad; every beam's true elevation less the one that it reports

    @property
    def T_imu_lidar(self) -> np.ndarray:
        return se3.pose(self.R_imu_lidar, self.position)

    def pose_jacobians(self, attitudes: np.ndarray, twists: np.ndarray) -> np.ndarray:
        """(M, 6, 8): the errors of the IMU's poses that would move the points as these states do.

        `attitudes` start with R_world_imu. `twists` are the angular and linear velocities, in the
        world's axes.
        """
        return _pose_jacobians(attitudes, twists, self.position)


@kernel
def _pose_jacobians(attitudes: np.ndarray, twists: np.ndarray, lever: np.ndarray) -> np.ndarray:
    jacobians = np.zeros((len(attitudes), 6, DIMENSION))
    for m in range(len(attitudes)):
        for i in range(3):
            axes = row(attitudes[m], i)
            store(jacobians[m, i], axes)
            for j, value in enumerate(cross(axes, vector(lever)) + axes):
                jacobians[m, 3 + i, j] = value
        for i in range(6):
            jacobians[m, i, DELAY] = twists[m, i]
    return jacobians


def parameters(lidar: str, has_imu: bool) -> list[Parameter]:
    """Without an IMU, the first LiDAR has no extrinsic and no time offset. The map keeps the
    elevation Jacobians of one LiDAR alone, so only the first one's beams are estimated."""
    found = [
        Parameter(lidar, name, np.eye(DIMENSION)[:, part], sigma, resolution)
        for (name, part), sigma, resolution in zip(
            _PARTS.items(), tuning.CALIBRATION_SIGMAS, tuning.CALIBRATION_RESOLUTIONS, strict=True
        )
    ]
    return found[:-1] * (has_imu or lidar != "lidar") + [
        found[-1]._replace(walk=tuning.ELEVATION_WALK)
    ] * (lidar == "lidar")


def first_pose_jacobian(state: State, lidar: str, rate: np.ndarray) -> np.ndarray:
    """(dimension, 8): the state by the block of the LiDAR that starts the map.

    The first scan defines the world frame, so an error of the extrinsic or of the time offset
    appears as an error of the first IMU pose, and of gravity. `rate` is the IMU's rate of turn.
    """
    R, jacobian = state.R_world_imu, np.zeros((state.dimension, DIMENSION))
    twist = np.concatenate([R @ rate, state.velocity])
    jacobian[POSE] = -state.blocks[lidar].pose_jacobians(state.packed[None], twist[None])[0]
    jacobian[GRAVITY] = -so3.hat(state.gravity) @ jacobian[ROTATION]
    return jacobian


def limits(lidar: str, first_speed: float) -> Limits:
    """No LiDAR's beams are all off by more than the prior sigma: what asks for that is another
    flaw. And at the `first_speed`, another time offset shifts the whole path along the map."""
    return {
        (lidar, "beam elevation"): tuning.CALIBRATION_SIGMAS[-1],
        (lidar, "time offset"): tuning.LARGEST_MAP_SHIFT_M / 2 / (first_speed + 1e-9),
    }


def is_notable(change: np.ndarray) -> bool:
    """Whether a correction moves the IMU's pose against the map by more than its noise."""
    least = tuning.NOTABLE_RESOLUTIONS * np.repeat(tuning.CALIBRATION_RESOLUTIONS, (3, 3, 1, 1))
    return bool((np.abs(change) > least)[:ELEVATION].any())
