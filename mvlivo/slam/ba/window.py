"""Bundle adjustment over the last scans. Those that leave it become fixed clusters.

This is Voxel-SLAM's local mapping (Sec. VII): the cost of its Eq. 2, with the camera's factor and
the odometry's added, as LVI-Fusion's Eq. 19 adds a camera.
"""

from dataclasses import dataclass

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.measurements import STANDARD_GRAVITY
from mvlivo.slam import tuning
from mvlivo.slam.ba.association import FixedClusters, planar_parts
from mvlivo.slam.ba.clusters import cluster_points, concatenated, transformed, with_weight_limit
from mvlivo.slam.ba.imu_factor import ImuFactor
from mvlivo.slam.ba.plane_factor import PlaneFactor, Surfaces, weakest_constraint
from mvlivo.slam.ba.relative_factor import RelativeFactor
from mvlivo.slam.ba.solver import Bundle, Factor, adjust
from mvlivo.slam.ba.visual_factor import VisualFactor
from mvlivo.slam.backend_frame import BackendFrame


def plane_thickness(config: Config) -> float:
    """The deviation from their plane up to which points still count as flat."""
    return tuning.PLANE_THICKNESS_SIGMAS * config.lidar.range_noise_m


@dataclass
class WindowFrame:
    """A scan with its refined motion, in a frame that starts as the odometry's."""

    frame: BackendFrame
    pose: np.ndarray
    velocity: np.ndarray
    surfaces: Surfaces

    @classmethod
    def at(
        cls, frame: BackendFrame, pose: np.ndarray, velocity: np.ndarray, voxel_size: float
    ) -> "WindowFrame":
        clusters = with_weight_limit(
            cluster_points(frame.points(pose, velocity), voxel_size), tuning.SCAN_VOXEL_WEIGHT
        )
        surfaces = Surfaces(transformed(clusters, se3.inverse(pose)), frame.degenerate)
        return cls(frame, pose, velocity, surfaces)

    @classmethod
    def after(
        cls, frame: BackendFrame, T_local_odom: np.ndarray, voxel_size: float
    ) -> "WindowFrame":
        velocity = T_local_odom[:3, :3] @ frame.state.velocity
        return cls.at(frame, T_local_odom @ frame.state.T_world_imu, velocity, voxel_size)

    @property
    def T_local_odom(self) -> np.ndarray:
        return self.pose @ se3.inverse(self.frame.state.T_world_imu)

    @property
    def gravity(self) -> np.ndarray:
        return self.T_local_odom[:3, :3] @ self.frame.state.gravity


def placed_clusters(scans: list[WindowFrame]) -> np.ndarray:
    return concatenated([transformed(scan.surfaces.clusters, scan.pose) for scan in scans])


class Window:
    """Lasts for one segment."""

    def __init__(self, config: Config, T_local_odom: np.ndarray) -> None:
        self.scans: list[WindowFrame] = []
        self.start_fault = ""  # why the first scans keep the odometry's poses
        self._voxel_size, self._thickness = config.map.voxel_size_m, plane_thickness(config)
        self._inertial = config.mode != "lo"
        self._fixed = FixedClusters(self._voxel_size)
        self._anchor: WindowFrame | None = None  # the last to leave; the window hangs on it
        self.T_local_odom, self._travel = T_local_odom, 0.0

    def add(self, frame: BackendFrame) -> list[WindowFrame]:
        """The scans that have left the window."""
        is_break = frame.motion is None and bool(self.scans or self._anchor)
        left = self.finish() if is_break else []
        self.scans.append(WindowFrame.after(frame, self.T_local_odom, self._voxel_size))
        if is_break:  # in a lift or with a new calibration, only the odometry knows the way here
            self._fixed.clear()
            self._hang_on(scan := self.scans.pop())
            return [*left, scan]
        return self.finish() if len(self.scans) >= tuning.WINDOW_SCANS else []

    def finish(self) -> list[WindowFrame]:
        """Adjust the scans that wait, and let them leave."""
        if not self.scans:
            return []
        if self._anchor is None:
            self.start_fault = self._refine_start()
        else:
            scans = [self._anchor, *self.scans]
            self._adjust(
                scans, scans[-1].frame.covariance, self._thickness, tuning.WINDOW_ITERATIONS
            )
        self.T_local_odom = self.scans[-1].T_local_odom
        leaving, self.scans = self.scans, []
        for scan in leaving:
            step = scan.pose - (self._anchor or scan).pose
            self._travel += float(np.linalg.norm(step[:3, 3]))
            self._hang_on(scan)
        self._fixed.add(placed_clusters(leaving), self._travel)
        return leaving

    def _hang_on(self, scan: WindowFrame) -> None:
        nothing = Surfaces(scan.surfaces.clusters[:0], scan.surfaces.degenerate)
        self._anchor = WindowFrame(scan.frame, scan.pose, scan.velocity, nothing)

    def _refine_start(self) -> str:
        """Coarse to fine, with gravity free, and judged by the tests of Voxel-SLAM's Sec. V-B.

        Returns why the odometry's poses stay, or nothing.
        """
        if len(self.scans) < 3:
            return "it has too few scans"
        scans = self.scans
        for factor in tuning.START_THICKNESSES:
            scans = [WindowFrame.at(s.frame, s.pose, s.velocity, self._voxel_size) for s in scans]
            step, gravity = self._adjust(
                scans, tuning.START_COVARIANCE, factor * self._thickness, tuning.ROUND_ITERATIONS
            )
            if factor == 1 and step < tuning.START_CONVERGED_M:
                break
        else:
            return "the adjustment does not converge"
        planes = planar_parts(placed_clusters(scans), self._voxel_size, self._thickness)
        if weakest_constraint(planes) < tuning.START_MIN_PLANES:
            return "the planes do not face three directions"
        magnitude = np.linalg.norm(gravity)
        if self._inertial and abs(magnitude - STANDARD_GRAVITY) > tuning.START_GRAVITY_TOLERANCE:
            return f"gravity comes out as {magnitude:.2f} m/s^2"
        self.scans = scans
        return ""

    def _adjust(
        self, scans: list[WindowFrame], covariance: np.ndarray, thickness: float, iterations: int
    ) -> tuple[float, np.ndarray]:
        """Returns how far the first iteration moved the scans, and gravity."""
        frames, state = [scan.frame for scan in scans], scans[-1].frame.state
        bundle = Bundle(
            np.array([scan.pose for scan in scans]),
            np.array([scan.velocity for scan in scans]),
            np.concatenate([state.gyro_bias, state.accel_bias, scans[-1].gravity]),
        )
        odometry = np.array([frame.state.T_world_imu for frame in frames])
        surfaces = [scan.surfaces for scan in scans]
        sigmas = tuning.SCAN_STEP_SIGMAS if self._anchor else tuning.START_STEP_SIGMAS
        factors: list[Factor] = [
            PlaneFactor(surfaces, bundle.poses, self._voxel_size, thickness, self._fixed),
            ImuFactor([s.motion for s in frames[1:] if s.motion], bundle.shared, covariance),
            _odometry_steps(
                odometry, np.array([frame.degenerate for frame in frames[:-1]]), sigmas
            ),
        ]
        if seen := {k: s.observations for k, s in enumerate(frames) if s.observations}:
            factors.append(VisualFactor(seen, odometry))
        step = adjust(bundle, factors, iterations)
        for scan, pose, velocity in zip(scans, bundle.poses, bundle.velocities, strict=True):
            scan.pose, scan.velocity = pose, velocity
        return step, bundle.shared[6:]


def _odometry_steps(
    poses: np.ndarray, degenerate: np.ndarray, sigmas: np.ndarray
) -> RelativeFactor:
    """Tighter where the LiDAR is degenerate: there the filter's long memory knows better."""
    k = np.arange(len(poses) - 1)
    whiteners = np.diag(1 / sigmas) + degenerate / tuning.DEGENERATE_STEP_SIGMAS[:, None]
    return RelativeFactor(k, k + 1, np.linalg.inv(poses[:-1]) @ poses[1:], whiteners)
