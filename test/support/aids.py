"""Wheel odometry and satellite fixes for a simulated walk, with their usual flaws."""

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.measurements import GnssFix, WheelSample
from mvlivo.sim.simulation import EPOCH_NS

ORIGIN = -33.9, 151.2, 40.0  # of the simulator's frame, which is east, north, up
ANTENNA = np.array([-0.4, 0.1, 0.9])  # on the carrier
_TO_GEODETIC = pyproj.Transformer.from_pipeline(
    "+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lat_0={} +lon_0={} +h_0={} "
    "+step +inv +proj=cart +ellps=WGS84".format(*ORIGIN)
)


def geodetic(enu):
    longitude, latitude, height = _TO_GEODETIC.transform(*np.transpose(enu))
    return np.transpose([latitude, longitude, height])


def local(places):
    latitude, longitude, height = np.transpose(places)
    return np.transpose(_TO_GEODETIC.transform(longitude, latitude, height, direction="INVERSE"))


def carrier_poses(walked, times):
    stamps_ns = EPOCH_NS + np.round(times * 1e9).astype(np.int64)
    return stamps_ns, walked.simulation.true_poses(stamps_ns) @ se3.inverse(
        walked.rig.T_carrier_imu
    )


def with_wheels(walked, scale=1.04, slip=(0.0, 0.0)):
    """At 50 Hz. Between the seconds of `slip`, they spin."""
    times, rng = np.arange(0.01, walked.events[-1][0], 0.02), np.random.default_rng(0)
    stamps_ns, now = carrier_poses(walked, times)
    steps = np.linalg.inv(now) @ carrier_poses(walked, times + 1e-3)[1]
    speeds = scale * steps[:, 0, 3] / 1e-3
    speeds += (speeds > 1e-3) * rng.normal(0, 0.02, len(times))
    speeds += 0.8 * ((slip[0] < times) & (times < slip[1]))
    rates = Rotation.from_matrix(steps[:, :3, :3]).as_rotvec() / 1e-3 * (0, 0, 1)
    samples = map(WheelSample, stamps_ns.tolist(), np.outer(speeds, (1, 0, 0)), rates)
    return _merged(walked.events, zip(times + 0.005, samples, strict=True))


def with_fixes(walked, sigma=0.03):
    """At 5 Hz and late, with no fix at first, and a reflection that claims to be good."""
    times, rng = np.arange(0.1, walked.events[-1][0] - 0.1, 0.2), np.random.default_rng(0)
    stamps_ns, poses = carrier_poses(walked, times)
    spots = poses[:, :3, :3] @ ANTENNA + poses[:, :3, 3] + rng.normal(0, sigma, (len(times), 3))
    spots[(times > 4) & (times < 5.2)] += 9, -8, 3
    places = np.where(times[:, None] < 0.6, np.nan, geodetic(spots))
    fixes = map(GnssFix, stamps_ns.tolist(), places, np.full(places.shape, sigma))
    return _merged(walked.events, zip(times + 0.08, fixes, strict=True))


def _merged(*streams):
    return sorted((event for stream in streams for event in stream), key=lambda event: event[0])
