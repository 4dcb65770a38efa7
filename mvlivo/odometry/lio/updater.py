"""What a LiDAR's scans do to the filter and to the plane map."""

import numpy as np

from mvlivo.config.sections import LidarConfig
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import POSITION, Belief, summed_variance
from mvlivo.odometry.esikf.updater import Context, Update
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.calibration import LidarState
from mvlivo.odometry.lio.registration import Registration, ScanMatcher


class LidarUpdater:
    """An update's details are its `Registration`."""

    possible_causes = (
        "an extrinsic or a clock that is far off, a reversed axis of the IMU or a wrong scale, "
        "surroundings that move, or a LiDAR that is not fixed to the IMU (`mvlivo check` tells "
        "them apart)"
    )

    def __init__(
        self, name: str, config: LidarConfig, matcher: ScanMatcher, journal: Journal
    ) -> None:
        self.title, self.matcher = name, matcher
        T_imu_lidar = se3.from_values(config.T_imu_lidar)
        self.given = LidarState(T_imu_lidar[:3, :3].copy(), T_imu_lidar[:3, 3].copy())
        self._stage = journal.stage

    def update(self, prior: Prior, scan: Scan, context: Context) -> Update:
        with self._stage("deskew"):
            deskewed = self.matcher.deskew(scan, prior.belief)
        with self._stage("lidar_update"):
            found = self.matcher.register(prior, deskewed, context.noise_scale, context.is_further)
        fault = self._fault(found, prior.belief)
        return Update(
            found.belief, found.innovation, found.degeneracy, found.inlier_share, fault, found
        )

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        if not is_accepted:
            return prior
        with self._stage("plane_map"):
            if update.details.is_placed:
                self.matcher.extend_map(update.belief, update.details.scan)
        return update.belief

    def restart(self) -> None:
        """The map may still be of use, so the estimator decides on that."""

    def _fault(self, found: Registration, prior: Belief) -> str:
        *_, is_far = found.scan.errors
        if (
            max(np.count_nonzero(is_far) / len(is_far), found.matched_share)
            < tuning.LEAST_UNCOVERED_SHARE
        ):
            return "all its returns are near, as if it were covered"
        is_unsure = summed_variance(prior.covariance, POSITION) > self.matcher.map.voxel_size**2
        if is_unsure and len(is_far) < tuning.FEWEST_TO_REGAIN:
            return "its returns are too few to find their place in the map"
        return ""
