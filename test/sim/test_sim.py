"""The simulator's LiDARs, and its ray caster, which tries only some boxes for each ray."""

import numpy as np
import pytest

from mvlivo import Config
from mvlivo.measurements import Scan
from mvlivo.sim.crescent import crescent
from mvlivo.sim.simulation import FurtherLidar, Rig, Simulation
from mvlivo.sim.world import cast


@pytest.mark.parametrize("scatter", [0.02, 0.3, 30.0])
def test_ranges_equal_those_from_trying_every_box(scatter):
    rng = np.random.default_rng(0)
    boxes = crescent(rng)
    rays = np.repeat(rng.normal(size=(10, 3)), 50, axis=0) + rng.normal(0, scatter, (500, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    origins = rng.uniform(-0.5, 0.5, (500, 3)) + (9, -28, 2.5)

    def unturned(vectors):
        (cosine, sine), (x, y, z) = boxes["heading"].T, np.moveaxis(vectors, 2, 0)
        return np.dstack(np.broadcast_arrays(cosine * x + sine * y, cosine * y - sine * x, z))

    starts, slopes = unturned(origins[:, None] - boxes["centre"]), unturned(rays[:, None])
    faces = np.array([(side * boxes["half"] - starts) / slopes for side in (-1, 1)])
    enter, leave = faces.min(0).max(2), faces.max(0).min(2)
    expected = np.where((enter > 0) & (enter < leave), enter, np.inf).min(1)
    assert np.isfinite(expected).mean() > 0.3
    assert np.allclose(cast(boxes, origins, rays, 1.0)[0], expected)


def test_each_lidar_meets_the_world_under_the_rigs_settings():
    rig = Rig(columns=100, camera_rate=0.01, further_lidars=(FurtherLidar(clock_offset=2.0),))
    simulation, lidars = Simulation(rig=rig), Config().updated(rig.settings()).lidars
    last = {item.lidar: item for _, item in simulation.measurements(4) if isinstance(item, Scan)}
    assert list(last) == list(lidars) == ["lidar", "lidar2"]
    for name, scan in last.items():
        ranges = np.linalg.norm(scan.points, axis=1)
        hit, lidar = ranges > 0, lidars[name]
        stamps_ns = scan.stamp_ns + ((scan.times[hit] + lidar.time_offset_s) * 1e9).astype(int)
        poses = simulation.true_poses(stamps_ns) @ np.reshape(lidar.T_imu_lidar, (4, 4))
        rays = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points[hit] / ranges[hit, None])
        expected = cast(simulation.boxes, poses[:, :3, 3].copy(), rays, 1.0)[0]
        assert np.median(np.abs(expected - ranges[hit])) < 0.02
