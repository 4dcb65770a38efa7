"""What a LiDAR's scans do to the filter and to the maps."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from mvlivo.config.schema import LidarConfig
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.held_states import likely_errors
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import POSITION, Belief
from mvlivo.odometry.esikf.updater import Health
from mvlivo.odometry.lio import calibration, tuning
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration, ScanMatcher

# Takes a scan's world points, the place from which they were seen, and their intensities.
PointSink = Callable[[np.ndarray, np.ndarray, np.ndarray], None]
_OTHER_MOTION = (
    "motion is not the IMU's. Its mounting or its clock may be far off, an axis of the IMU may be "
    "reversed, or its points may be in a frame that does not move with the rig"
)


class LidarUpdater:
    def __init__(
        self,
        name: str,
        config: LidarConfig,
        plane_map: PlaneMap,
        point_sink: PointSink,
        imu: ImuBuffer,
        journal: Journal,
    ) -> None:
        self.name, self.config, self.health = name, config, Health(name, journal)
        self.matcher = ScanMatcher(config, plane_map, imu)
        self.calibrator = calibration.Calibrator(name, plane_map)
        self.may_calibrate = True
        self._registered: list[Registration] = []  # the scans that fitted, until they are taken
        self._point_sink, self._journal, self._stage = point_sink, journal, journal.stage
        self._usual_agreement = 0.0
        self._innovations: deque[float] = deque(maxlen=tuning.INNOVATION_SCANS)
        T_imu_lidar = se3.from_values(config.T_imu_lidar)
        self.given = calibration.LidarState(T_imu_lidar[:3, :3].copy(), T_imu_lidar[:3, 3].copy())

    def restart(self) -> None:
        self.health.reset()
        self.expect_other_place()

    def expect_other_place(self) -> None:
        self._usual_agreement = 0.0
        self._innovations.clear()

    def correction(self, belief: Belief) -> np.ndarray:
        """Of the calibration, since it was given."""
        return belief.state.blocks[self.name].minus(self.given)

    def finish(self, belief: Belief) -> None:
        if far := calibration.far_from_given(self.correction(belief)):
            self._journal.notice(
                f"{self.name}_calibration",
                f"The {self.name}'s calibration ended far from the given one: {', '.join(far)}. "
                "Run `mvlivo calibrate`, or copy calibration.json's values into the settings.",
            )

    def update(self, prior: Prior, scan: Scan) -> Belief:
        with self._stage("deskew"):
            deskewed = self.matcher.deskew(scan, prior.belief)
        with self._stage("lidar_update"):
            found = self.matcher.register(prior, deskewed)
            self._judge(found, prior.belief)
        if self.health.fault:
            return prior.belief
        self._registered.append(found)
        self.health.misfit = self._misfit(found)
        with self._stage("plane_map"):
            self.matcher.extend_map(found.belief, found.scan)
        with self._stage("point_map"):
            state, dense = found.belief.state, found.scan.dense
            origin = se3.apply(state.T_world_imu, dense.origin)
            self._point_sink(world_points(dense, state), origin, found.scan.intensities)
        if not self.may_calibrate:
            return found.belief
        return self.calibrator.refine(found.belief, -deskewed.knots.times[-1])

    def take_registered(self) -> list[Registration]:
        found, self._registered = self._registered, []
        return found

    def recognises(self, found: Registration) -> bool:
        """Whether a scan from an unsure pose lies in the map. This is twice as strict as usual."""
        least = 2 * tuning.LEAST_SHARE_OF_USUAL * self._usual_agreement
        return (found.agreement or 0) > least and found.matched_share > tuning.LEAST_UNCOVERED_SHARE

    def _misfit(self, found: Registration) -> str:
        """Scans may fit the map well, and still move otherwise than the IMU."""
        if found.belief.state.gravity.any():  # there is an IMU
            self._innovations.append(found.innovation)
        angle = math.hypot(*self.correction(found.belief)[calibration.MOUNT_ROTATION])
        contradictions = sum(each > tuning.WORST_INNOVATION for each in self._innovations)
        if angle > tuning.WORST_MOUNTING:
            cause = f"mounting is about {np.degrees(angle):.0f} deg off, which tilts the map"
        elif contradictions > tuning.INNOVATION_SCANS / 2:
            cause = _OTHER_MOTION
        else:
            return ""
        return f"the {self.name}'s {cause} (try `mvlivo check` and `mvlivo calibrate`)"

    def _judge(self, found: Registration, prior: Belief) -> None:
        health, usual, stamp_ns = self.health, self._usual_agreement, prior.stamp_ns
        is_unsure = prior.covariance[POSITION, POSITION].trace() > self.matcher.map.voxel_size**2
        is_far = found.scan.is_beyond_body
        uncovered = max(np.count_nonzero(is_far) / len(is_far), found.matched_share)
        if uncovered < tuning.LEAST_UNCOVERED_SHARE:
            health.set_aside(stamp_ns, "all its returns are near, as if it were covered")
        elif is_unsure and len(found.scan.sparse.points) < tuning.FEWEST_TO_REGAIN:
            health.set_aside(stamp_ns, "its returns are too few to find their place in the map")
        elif found.agreement is None:  # a new place says nothing about the pose, either way
            if not health.disagrees:
                health.accept(stamp_ns)
        elif found.agreement >= tuning.LEAST_SHARE_OF_USUAL * usual:
            memory = 0.5 if found.agreement > usual else tuning.AGREEMENT_MEMORY
            self._usual_agreement += memory * (found.agreement - usual)
            health.accept(stamp_ns)
        else:
            fault = f"{found.agreement:.0%} of its points fit the map, and {usual:.0%} did"
            errors = likely_errors(found.belief)[0][prior.state.columns(self.name)]
            if sum(each > tuning.WORST_INNOVATION for each in self._innovations) > 1:
                fault += f"; its {_OTHER_MOTION} (try `mvlivo calibrate`)"
            elif np.linalg.norm(errors[calibration.MOUNT_ROTATION]) > tuning.SUSPECT_MOUNTING:
                fault += "; its mounting seems far off (try `mvlivo calibrate`)"
            health.set_aside(stamp_ns, fault, disagrees=True)
