"""Where the IMU was when each row of an image was exposed."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.sections import ImuConfig
from mvlivo.geometry import se3, so3
from mvlivo.geometry.vectors import (
    Record,
    Vector,
    add,
    rotate,
    row,
    scale,
    store,
    store_rotated,
    transform,
    vector,
)
from mvlivo.jit import inlined, kernel
from mvlivo.measurements import Image
from mvlivo.odometry.esikf.imu import ImuBuffer, Preintegral
from mvlivo.odometry.esikf.propagation import advance, motion_covariance, transition
from mvlivo.odometry.esikf.state import IMU, POSE, Belief, State
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.calibration import CameraState, camera_state
from mvlivo.odometry.vio.window import extended

# The IMU's motion at one row's exposure. The rates move the pose when the time offset or the
# readout time is refined later.
VIEW = np.dtype(
    [
        ("R_world_imu", "f8", (3, 3)),
        ("position", "f8", 3),
        ("angular_velocity", "f8", 3),  # in the world's axes
        ("velocity", "f8", 3),
        ("time_offset", "f8"),  # from the image's stamp to the instant at which the pose holds
        ("row", "f8"),  # from -0.5 at the top of the image to 0.5 at the bottom
    ]
)


class Shutter(NamedTuple):
    """The IMU's path while one image is read out."""

    middle: np.ndarray  # the middle row's view, as an array of one
    times: np.ndarray  # (M,) seconds from the middle row's exposure
    rates: np.ndarray  # (M, 3) angular velocities then, in the IMU's axes
    height: int  # of the image

    def views(self, pixels: np.ndarray, readout_time: float) -> np.ndarray:
        """The view of each pixel's row."""
        rows = np.fmin(np.fmax(pixels[:, 1] / (self.height - 1) - 0.5, -0.5), 0.5)
        return _row_views(self.middle, self.times, self.rates, rows, readout_time)

    def corrected(self, error: np.ndarray) -> "Shutter":
        middle = self.middle.copy()
        correct_view(middle[0], error)
        return self._replace(middle=middle)

    def T_world_camera(self, camera: CameraState) -> np.ndarray:
        """At the middle row."""
        view = self.middle[0]
        delay = camera.time_offset - view["time_offset"]
        R_world_imu = so3.exp(view["angular_velocity"] * delay) @ view["R_world_imu"]
        T_world_imu = se3.pose(R_world_imu, view["position"] + view["velocity"] * delay)
        return T_world_imu @ camera.T_imu_camera

    def readout_motion(self, camera: CameraState) -> np.ndarray:
        """The camera's rotation and translation from the top row to the bottom, in its own axes."""
        view = self.middle[0]
        R, rate = view["R_world_imu"], view["angular_velocity"]
        velocity = view["velocity"] + so3.hat(rate) @ R @ camera.position
        return camera.readout_time * np.array([rate, velocity]) @ R @ camera.R_imu_camera


def view_after(state: State, motion: Preintegral, time_offset: float) -> np.ndarray:
    """The middle row's view at the end of `motion`, as an array of one."""
    moved = advance(state, motion)
    R, rate = moved.R_world_imu, moved.R_world_imu @ motion.rates[-1]
    return np.array([(R, moved.position, rate, moved.velocity, time_offset, 0.0)], VIEW)


def with_view(
    belief: Belief, imu: ImuBuffer, noise: ImuConfig, image: Image, height: int
) -> tuple[Belief, Shutter] | None:
    """The belief with an image's view as the window's last six states. None without a gyro.

    The filter stays at its own instant, and the IMU reaches from there to the exposure.
    """
    state, time_offset = belief.state, camera_state(belief.state, image.camera).time_offset
    middle_ns = image.stamp_ns + round(time_offset * 1e9)
    reach_ns = round(tuning.READOUT_REACH_S * 1e9)
    motion = imu.integrate(state, belief.stamp_ns, middle_ns)
    around = imu.integrate(state, middle_ns - reach_ns, middle_ns + reach_ns)
    if motion.unmeasured.any() or around.unmeasured.any():
        return None
    times = around.times - tuning.READOUT_REACH_S
    middle = _row_views(
        view_after(state, motion, time_offset), times, around.rates, np.zeros(1), 0.0
    )

    F, by_noise = transition(state, motion)
    by_state = np.zeros((6, len(belief.covariance)))
    by_state[:, IMU] = F[POSE]
    forwards = motion._replace(times=np.abs(motion.times))
    time_sigma = max(image.time_sigma, tuning.TIMING_SIGMA_S)
    jitter = time_sigma * np.append(middle["angular_velocity"], middle["velocity"])
    covariance = motion_covariance(forwards, by_noise, noise)[POSE, POSE] + np.outer(jitter, jitter)
    shutter = Shutter(middle, times, around.rates, height)
    return extended(belief, image.camera, np.zeros(6), by_state, covariance), shutter


@kernel
def correct_view(view: Record, error: np.ndarray) -> None:
    """Turn a view about its own position, and move it."""
    turn = error[0], error[1], error[2]
    store_rotated(view.R_world_imu, turn, view.R_world_imu)
    store(view.angular_velocity, rotate(turn, vector(view.angular_velocity)))
    store(view.position, add(view.position, error[3:]))


@kernel
def _row_views(
    middle: np.ndarray, times: np.ndarray, rates: np.ndarray, rows: np.ndarray, readout_time: float
) -> np.ndarray:
    """Rotation follows the gyro, for a jolt is shorter than a readout. Velocity is steady."""
    views, R, half = (
        np.empty(len(rows), middle.dtype),
        middle[0].R_world_imu,
        tuning.RATE_SPAN_S / 2,
    )
    for i in range(len(rows)):
        views[i] = middle[0]
        view, time = views[i], min(max(rows[i] * readout_time, times[0] + half), times[-1] - half)
        turn = scale(_turn(times, rates, min(time, 0.0), max(time, 0.0)), np.sign(time))
        rate = scale(_turn(times, rates, time - half, time + half), 1 / (2 * half))
        store_rotated(view.R_world_imu, transform(R, turn), view.R_world_imu)
        store(view.angular_velocity, transform(R, rate))
        store(view.position, add(view.position, scale(view.velocity, time)))
        view.time_offset, view.row = view.time_offset + time, rows[i]
    return views


@inlined
def _turn(times: np.ndarray, rates: np.ndarray, start: float, end: float) -> Vector:
    """The integral of rates that are linear between their times."""
    total = 0.0, 0.0, 0.0
    for k in range(len(times) - 1):
        low, high = max(times[k], start), min(times[k + 1], end)
        if high > low:
            share = ((low + high) / 2 - times[k]) / (times[k + 1] - times[k])
            mean = add(scale(row(rates, k), 1 - share), scale(row(rates, k + 1), share))
            total = add(total, scale(mean, high - low))
    return total
