"""Where world points appear in an image, and how that depends on the state."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens, project, projection_jacobian
from mvlivo.geometry.vectors import (
    add,
    cross,
    dot,
    rotate,
    row,
    scale,
    store,
    subtract,
    transform,
    transform_back,
)
from mvlivo.jit import kernel
from mvlivo.odometry.vio.calibration import CameraState


class Projection(NamedTuple):
    pixels: np.ndarray  # (N, 2)
    by_pose: np.ndarray  # (N, 2, 6): by the view's rotation and position
    by_calibration: np.ndarray  # (N, 2, 12): in the order of the state

    @property
    def by_point(self) -> np.ndarray:
        return -self.by_pose[..., 3:]


def project_points(
    points: np.ndarray, views: np.ndarray, camera: CameraState, lens: Lens
) -> Projection:
    """Project into one view, or each point into its own: Eqs. 24 and 26 of Wang et al.

    The paper shifts the pixel along its flow by the time offset. Here the view moves instead.
    """
    timing = camera.time_offset, camera.readout_time
    points, views = points.copy(), views.copy()  # contiguous, whatever their length
    pixels, jacobians = _project(points, views, camera.T_imu_camera, timing, camera.K, lens)
    return Projection(pixels, jacobians[..., :6], jacobians[..., 6:])


@kernel
def _project(
    points: np.ndarray,
    views: np.ndarray,
    T_imu_camera: np.ndarray,
    timing: tuple[float, float],
    K: np.ndarray,
    lens: Lens,
) -> tuple[np.ndarray, np.ndarray]:
    pixels, jacobians = np.empty((len(points), 2)), np.zeros((len(points), 2, 18))
    camera_position = T_imu_camera[0, 3], T_imu_camera[1, 3], T_imu_camera[2, 3]
    for i in range(len(points)):
        view = views[i % len(views)]
        delay = timing[0] + timing[1] * view.row - view.time_offset
        turn = scale(view.angular_velocity, delay)
        world_arm = subtract(row(points, i), add(view.position, scale(view.velocity, delay)))
        unturned_arm = rotate(scale(turn, -1.0), world_arm)
        imu_arm = subtract(transform_back(view.R_world_imu, unturned_arm), camera_position)
        point = transform_back(T_imu_camera, imu_arm)
        pixels[i, 0], pixels[i, 1] = project(lens, K, point)

        for axis, by_point in enumerate(projection_jacobian(lens, K, point)):
            in_imu = transform(T_imu_camera, by_point)
            in_world = rotate(turn, transform(view.R_world_imu, in_imu))
            by_rotation, by_position = cross(in_world, world_arm), scale(in_world, -1.0)
            out = jacobians[i, axis]
            store(out[0:3], by_rotation)
            store(out[3:6], by_position)
            store(out[6:9], cross(in_imu, imu_arm))
            store(out[9:12], scale(in_imu, -1.0))
            out[12] = dot(by_rotation, view.angular_velocity) + dot(by_position, view.velocity)
            out[13 + axis] = (pixels[i, axis] - K[2 + axis]) / K[axis]
            out[15 + axis] = 1.0
            out[17] = out[12] * view.row
    return pixels, jacobians
