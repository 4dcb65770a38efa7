"""Bundle adjustment over the last scans. Those that leave it become fixed clusters."""

from dataclasses import dataclass

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.measurements import STANDARD_GRAVITY
from mvlivo.slam.ba.association import FixedClusters, planar_parts
from mvlivo.slam.ba.clusters import cluster_points, joined, moved, saturated
from mvlivo.slam.ba.imu_factor import ImuFactor
from mvlivo.slam.ba.plane_factor import PlaneFactor, Surfaces, least_support
from mvlivo.slam.ba.relative_factor import RelativeFactor
from mvlivo.slam.ba.solver import Bundle, Factor, adjust
from mvlivo.slam.ba.visual_factor import VisualFactor
from mvlivo.slam.backend_frame import BackendFrame

_SCANS, _STRIDE = 10, 5
_ITERATIONS = 1  # the odometry is close, and each scan is adjusted in two windows
_MOST_WEIGHT = 10.0  # of one scan in one of the finest voxels
# How far a step from scan to scan may differ from the odometry's, in radians and metres.
_STEP_DOUBT, _BLIND_STEP_DOUBT = np.repeat([2e-3, 1e-2], 3), np.repeat([2e-5, 1e-4], 3)

_START_THICKNESSES = (8, 4, 2, 1, 1, 1, 1)  # in that of a plane: one for each round
_START_DOUBT = np.diag(np.repeat([0.01, 0.1, 2.0], 3) ** 2)  # of both biases, and gravity
_START_SETTLED_M, _GRAVITY_TOLERANCE, _LEAST_SUPPORT = 0.003, 0.3, 5.0


def plane_thickness(config: Config) -> float:
    """The deviation from their plane up to which points still count as flat."""
    return 1.5 * config.lidar.range_noise_m


@dataclass
class WindowFrame:
    """A scan with its refined motion, in a frame that starts as the odometry's."""

    sample: BackendFrame
    pose: np.ndarray
    velocity: np.ndarray
    surfaces: Surfaces

    @classmethod
    def at(
        cls, sample: BackendFrame, pose: np.ndarray, velocity: np.ndarray, edge: float
    ) -> "WindowFrame":
        clusters = saturated(cluster_points(sample.points(pose, velocity), edge), _MOST_WEIGHT)
        surfaces = Surfaces(moved(clusters, se3.inverse(pose)), sample.blind)
        return cls(sample, pose, velocity, surfaces)

    @classmethod
    def after(cls, sample: BackendFrame, T_local_odom: np.ndarray, edge: float) -> "WindowFrame":
        velocity = T_local_odom[:3, :3] @ sample.state.velocity
        return cls.at(sample, T_local_odom @ sample.state.T_world_imu, velocity, edge)

    @property
    def T_local_odom(self) -> np.ndarray:
        return self.pose @ se3.inverse(self.sample.state.T_world_imu)

    @property
    def gravity(self) -> np.ndarray:
        return self.T_local_odom[:3, :3] @ self.sample.state.gravity


class Window:
    """Lasts for one segment."""

    def __init__(self, config: Config, T_local_odom: np.ndarray) -> None:
        self.members: list[WindowFrame] = []
        self.start_fault = ""  # why the first scans keep the odometry's poses
        self._edge, self._thickness = config.map.voxel_size_m, plane_thickness(config)
        self._inertial = config.mode != "lo"
        self._fixed = FixedClusters(self._edge)
        self._anchor: WindowFrame | None = None  # the last to leave; the window hangs on it
        self.T_local_odom, self._travel = T_local_odom, 0.0

    def add(self, sample: BackendFrame) -> list[WindowFrame]:
        """The scans that have left the window."""
        self.members.append(WindowFrame.after(sample, self.T_local_odom, self._edge))
        return self._slide(_STRIDE) if len(self.members) >= _SCANS else []

    def finish(self) -> list[WindowFrame]:
        return self._slide(len(self.members)) if self.members else []

    def _slide(self, count: int) -> list[WindowFrame]:
        if self._anchor is None:
            self.start_fault = self._refine_start()
        else:
            members = [self._anchor, *self.members]
            self._adjust(members, members[-1].sample.covariance, self._thickness, _ITERATIONS)
        self.T_local_odom = self.members[-1].T_local_odom
        leaving, self.members = self.members[:count], self.members[count:]
        for member in leaving:
            step = member.pose - (self._anchor or member).pose
            self._travel += float(np.linalg.norm(step[:3, 3]))
            self._fixed.add(moved(member.surfaces.clusters, member.pose), self._travel)
            nothing = Surfaces(member.surfaces.clusters[:0], member.surfaces.blind)
            self._anchor = WindowFrame(member.sample, member.pose, member.velocity, nothing)
        return leaving

    def _refine_start(self) -> str:
        """Coarse to fine, with gravity free. If a test fails, the odometry's poses stay."""
        if len(self.members) < 3:
            return "it has too few scans"
        members = self.members
        for factor in _START_THICKNESSES:
            members = [WindowFrame.at(m.sample, m.pose, m.velocity, self._edge) for m in members]
            step, gravity = self._adjust(members, _START_DOUBT, factor * self._thickness, 4)
            if factor == 1 and step < _START_SETTLED_M:
                break
        else:
            return "the adjustment does not converge"
        placed = joined([moved(member.surfaces.clusters, member.pose) for member in members])
        if least_support(planar_parts(placed, self._edge, self._thickness)) < _LEAST_SUPPORT:
            return "the planes do not face three directions"
        weight = np.linalg.norm(gravity)
        if self._inertial and abs(weight - STANDARD_GRAVITY) > _GRAVITY_TOLERANCE:
            return f"gravity comes out as {weight:.2f} m/s^2"
        self.members = members
        return ""

    def _adjust(
        self, members: list[WindowFrame], doubt: np.ndarray, thickness: float, iterations: int
    ) -> tuple[float, np.ndarray]:
        """Returns how far the first iteration moved the scans, and gravity."""
        samples, state = [member.sample for member in members], members[-1].sample.state
        bundle = Bundle(
            np.array([member.pose for member in members]),
            np.array([member.velocity for member in members]),
            np.concatenate([state.gyro_bias, state.accel_bias, members[-1].gravity]),
        )
        odometry = np.array([sample.state.T_world_imu for sample in samples])
        surfaces = [member.surfaces for member in members]
        factors: list[Factor] = [
            PlaneFactor(surfaces, bundle.poses, self._edge, thickness, self._fixed),
            ImuFactor([s.motion for s in samples[1:] if s.motion], bundle.shared, doubt),
            _odometry_steps(odometry, np.array([sample.blind for sample in samples[:-1]])),
        ]
        if seen := {k: s.observations for k, s in enumerate(samples) if s.observations}:
            factors.append(VisualFactor(seen, odometry))
        step = adjust(bundle, factors, iterations)
        for member, pose, velocity in zip(members, bundle.poses, bundle.velocities, strict=True):
            member.pose, member.velocity = pose, velocity
        return step, bundle.shared[6:]


def _odometry_steps(poses: np.ndarray, blind: np.ndarray) -> RelativeFactor:
    """Loose, except where the LiDAR is blind: there the filter's long memory knows better."""
    k = np.arange(len(poses) - 1)
    whiteners = np.diag(1 / _STEP_DOUBT) + blind / _BLIND_STEP_DOUBT[:, None]
    return RelativeFactor(k, k + 1, np.linalg.inv(poses[:-1]) @ poses[1:], whiteners)
