"""What real sensors and their drivers do to ideal measurements. Nothing tells the estimator."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mvlivo.measurements import ImuSample, Measurement, Scan

_HUM_HZ = np.array([61.0, 83.0])
_CROSS_AXIS = np.array([[0.3, 1.0, -0.6], [0.8, -0.4, 0.9], [-0.5, 0.7, 0.2]])
_BODY_DISTANCE_M, _BODY_COSINE = 0.6, 0.8

Event = tuple[float, Measurement]  # with its time of arrival


@dataclass(frozen=True)
class Flaws:
    burst_s: float = 0.0  # the IMU's samples are stamped when a bus that polls this often gets them
    hum: float = 0.0  # of motors, in m/s^2, and a fiftieth of that in rad/s
    gyro_range: float = math.inf  # rad/s
    accel_range: float = math.inf  # m/s^2
    scan_jitter_s: float = 0.0  # the standard deviation of a scan's stamp
    scan_delay_s: float = 0.0  # a scan's true time less its stamp
    beam_elevation: float = 0.0  # rad; each beam's true elevation less the one that it reports
    has_body: bool = False  # the carrier fills a sector behind the LiDAR
    # The same flaws in other forms, so that no test passes by knowing the first:
    imu_cutoff_hz: float = 0.0  # of a first-order low-pass, after the clipping and the hum
    imu_cross_axis: float = 0.0  # the share of each axis that a factory calibration mixes in
    imu_loss: float = 0.0  # the share of samples that are lost
    imu_delay_s: float = 0.0  # the mean of a random delay of each sample's stamp
    stamp_grid_s: float = 0.0  # scans are stamped by a clock that ticks this often

    def applied(self, events: Iterable[Event], seed: int = 0) -> Iterator[Event]:
        rng, last = np.random.default_rng(seed), None
        for arrival, measurement in events:
            if isinstance(measurement, ImuSample):
                last = self._filtered(self._sample(measurement, arrival), last)
                if not (self.imu_loss and rng.random() < self.imu_loss):
                    yield arrival, self._handed_on(last, rng)
            elif isinstance(measurement, Scan):
                yield arrival, self._scan(measurement, rng)
            else:
                yield arrival, measurement

    def _sample(self, sample: ImuSample, time: float) -> ImuSample:
        hum = self.hum * np.sin(math.tau * _HUM_HZ[:, None] * time + (0, 2, 4)).sum(0)
        return ImuSample(
            sample.stamp_ns,
            np.clip(sample.gyro + hum / 50, -self.gyro_range, self.gyro_range),
            np.clip(sample.accel + hum, -self.accel_range, self.accel_range),
        )

    def _filtered(self, sample: ImuSample, last: ImuSample | None) -> ImuSample:
        if last is None or not self.imu_cutoff_hz:
            return sample
        kept = math.exp(-math.tau * self.imu_cutoff_hz * (sample.stamp_ns - last.stamp_ns) * 1e-9)
        gyro, accel = (
            new + kept * (old - new) for old, new in zip(last[1:], sample[1:], strict=True)
        )
        return ImuSample(sample.stamp_ns, gyro, accel)

    def _handed_on(self, sample: ImuSample, rng: np.random.Generator) -> ImuSample:
        stamp_ns, mixing = sample.stamp_ns, np.eye(3) + self.imu_cross_axis * _CROSS_AXIS
        if self.burst_s:  # those of one burst are handed on a moment apart
            wait_ns = -stamp_ns % round(self.burst_s * 1e9)
            stamp_ns += wait_ns - wait_ns // 100
        if self.imu_delay_s:
            stamp_ns += round(rng.uniform(0, 2e9 * self.imu_delay_s))
        return ImuSample(stamp_ns, mixing @ sample.gyro, mixing @ sample.accel)

    def _scan(self, scan: Scan, rng: np.random.Generator) -> Scan:
        x, y, z = scan.points.T
        ranges, azimuths = np.linalg.norm(scan.points, axis=1), np.arctan2(y, x)
        elevations = np.arctan2(z, np.hypot(x, y)) - self.beam_elevation
        level = np.cos(elevations)
        rays = np.column_stack(
            [level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)]
        )
        if self.has_body:
            hidden = (rays[:, 0] < -_BODY_COSINE) & (ranges > 0)
            ranges[hidden] = (_BODY_DISTANCE_M + rng.normal(0, 0.01, hidden.sum())) / -rays[
                hidden, 0
            ]
        error_ns = round(1e9 * (rng.normal(0, self.scan_jitter_s) - self.scan_delay_s))
        stamp_ns = scan.stamp_ns + error_ns
        stamp_ns -= stamp_ns % max(round(self.stamp_grid_s * 1e9), 1)
        return scan._replace(stamp_ns=stamp_ns, points=rays * ranges[:, None])
