"""Runs RKO-LIO from PyPI on a recording, and times only its own calls."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo import Config
from mvlivo.geometry import se3
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample, Scan
from mvlivo.odometry.returns import usable_returns

_INDOOR_RANGE_M = 25.0


def rko_lio_ms_per_scan(paths: list[Path], config: Config) -> float:
    """With one thread, its defaults, and the smaller voxels that it advises indoors."""
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    peer, waiting, seconds, gyros = None, [], [], []

    def timed(call: Callable[..., Any], *arguments: Any) -> None:
        start = time.process_time()
        call(*arguments)
        seconds.append(time.process_time() - start)

    with open_recording(paths, config.updated({"mode": "lio"}), Journal(quiet=True)) as recording:
        T_imu_lidar = se3.from_values(recording.config.lidar.T_imu_lidar)
        for _, item in recording.read():
            if isinstance(item, Scan):
                waiting.append(usable_returns(item, recording.config.lidar))
            elif isinstance(item, ImuSample):
                if peer is None and waiting:
                    indoors = (
                        np.percentile(np.linalg.norm(waiting[0].points, axis=1), 95)
                        < _INDOOR_RANGE_M
                    )
                    at_rest = bool(gyros) and np.abs(gyros).max() < 0.03
                    peer = LIO(
                        LIOConfig(
                            voxel_size=0.3 if indoors else 1.0,
                            max_num_threads=1,
                            initialization_phase=bool(at_rest),
                        )
                    )
                if peer is None:
                    gyros.append(item.gyro)
                    continue
                while waiting and waiting[0].stamp_ns < item.stamp_ns:
                    scan = waiting.pop(0)
                    stamps_ns = scan.stamp_ns + (scan.times * 1e9).astype(np.int64)
                    timed(peer.register_scan, scan.points.astype(float), stamps_ns, T_imu_lidar)
                peer.add_imu_measurement(item.accel, item.gyro, item.stamp_ns)
    return 1e3 * float(np.mean(seconds))
