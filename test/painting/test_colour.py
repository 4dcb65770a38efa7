"""Which map points an image colours, and how much it counts."""

import numpy as np
import pytest
from runs import Walked, run_events
from scipy.spatial import cKDTree

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import make_lens, project
from mvlivo.geometry.visible_points import in_image, skewed
from mvlivo.odometry import results
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.painting.colour_map import ColourMap
from mvlivo.painting.painter import Painter
from mvlivo.sim.simulation import Simulation
from mvlivo.sim.world import BOX, courtyard

LENS = make_lens("plumb_bob", [], 640, 480)
K = np.array([400.0, 400, 320, 240])
RED, BLUE = (200, 20, 20), (20, 20, 200)
BEHIND = np.array([[0.0, 0, -30]])  # a scan that misses the camera's view


def lattice(x, y, z):
    """A point in the middle of each map cell. Each axis is a value or a span; y points down."""
    axes = [np.arange(*span, 0.1) + 0.05 if np.ndim(span) else [span] for span in (x, y, z)]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


class Studio:
    """A map that is filled by hand. Its planes are given as (axis, offset)."""

    def __init__(self, *planes):
        self.map, self._planes = ColourMap(0.1, print), planes
        self.painter = Painter(self.map)

    def _normals(self, points):
        normals = np.zeros((len(points), 3))
        for axis, offset in self._planes:
            normals[np.abs(points[:, axis] - offset) < 0.02] = np.eye(3)[axis]
        return normals

    def scan(self, *parts, viewpoint=(0, 0, 0)):
        points = np.vstack(parts)
        self.map.insert(points, np.array(viewpoint, float), np.zeros(len(points), np.float32))

    def shoot(self, rgb, times=1, position=(0, 0, 0), yaw=0.0, quality=1.0, camera="camera"):
        rgb = np.broadcast_to(np.asarray(rgb, np.uint8), (480, 640, 3)).copy()
        T_world_camera = se3.pose(so3.exp(np.array([0, yaw, 0])), position)
        frame, still = Frame(0, rgb, (), quality), np.zeros((2, 3))
        for _ in range(times):
            steps = self.painter.paint(
                CameraFrame(frame, LENS, K, T_world_camera, still, (), still[0], camera=camera)
            )
            with pytest.raises(StopIteration):
                steps.send(self._normals(next(steps)))

    def colours(self, points):
        gaps, nearest = cKDTree(self.map.points["position"]).query(points)
        return self.map.points["colour"][nearest] * (gaps < 0.05)[:, None]

    def share(self, points):
        return self.colours(points).any(1).mean()


@pytest.mark.parametrize("model", ["plumb_bob", "equidistant"])
def test_a_rolling_shutter_moves_each_point_as_its_row_sees_it(model):
    lens, focal = make_lens(model, [], 640, 480), 400 if model == "plumb_bob" else 140
    own_K, rng = np.array([focal, focal, 320.0, 240]), np.random.default_rng(0)
    points, motion = (
        rng.normal(0, 5, (400, 3)).astype("f4"),
        rng.normal(0, [[0.01], [0.03]], (2, 3)),
    )
    indices, pixels, depths = seen = in_image(points, np.arange(400), np.eye(4), own_K, lens)
    shares, before = pixels[:, 1:] / 479 - 0.5, pixels.copy()
    moved = points[indices] - shares * (np.cross(motion[0], points[indices]) + motion[1])
    expected = np.array([project(lens, own_K, tuple(point)) for point in moved])
    inside = (depths > 1) & (np.abs(expected - (320, 240)) < (315, 235)).all(1)
    assert np.abs(expected - before)[inside].max() > 1
    assert np.abs(skewed(seen, motion, own_K, lens).pixels - expected)[inside].max() < 0.3


def test_a_scan_is_coloured_only_where_the_camera_sees_it():
    studio = Studio()
    points = np.array([[0.05, 0.05, 4], [0.1, 0.1, 8], [0, 0, -4], [9, 0, 1], [1, 1, 8]])
    studio.scan(points)
    studio.shoot(RED)
    assert list(studio.colours(points).any(1)) == [True, False, False, False, True]


def test_old_points_get_their_colour_when_the_camera_turns_to_them_but_not_through_a_wall():
    studio = Studio((2, 5.05), (2, 5.15), (2, 8.05))
    wall, its_back, room = (lattice((-2, 2), (-2, 2), z) for z in (5.05, 5.15, 8.05))
    studio.scan(its_back, viewpoint=(0, 0, 7))
    studio.scan(room)
    studio.scan(wall)
    studio.scan(BEHIND)
    studio.shoot(BLUE, yaw=np.pi / 2)
    assert not studio.map.points["colour"].any()
    studio.shoot(RED, times=30)
    assert studio.share(wall) > 0.99 and studio.share(its_back) == studio.share(room) == 0


def test_points_that_are_mapped_after_the_camera_has_passed_get_their_colour_too():
    studio = Studio((2, 5.05), (2, 8.05))
    wall, room = (lattice((-2, 2), (-2, 2), z) for z in (5.05, 8.05))
    is_early = np.arange(len(wall)) % 3 == 0
    studio.scan(wall[is_early])
    studio.shoot(RED)
    studio.shoot(BLUE, yaw=np.pi)
    studio.scan(wall[~is_early], room)
    studio.shoot(BLUE, yaw=np.pi, times=2)
    assert np.allclose(studio.colours(wall), RED, atol=1) and studio.share(room) == 0


def test_a_passer_by_is_not_painted_onto_the_ground_and_its_trail_hides_nothing():
    studio, ground = Studio((1, 1.05)), lattice((-1, 1), 1.05, (3, 9))
    person = lattice((-0.3, 0.3), (-0.7, 1), 4.05)
    rings = ground[np.round(ground[:, 2] * 10 - 0.5) % 3 == 0]
    rgb = np.tile(np.array(BLUE), (480, 640, 1))
    rgb[170:344, 290:350] = RED
    shadow = (np.abs(rings[:, 0] / rings[:, 2]) < 0.3 / 4.05) & (rings[:, 2] > 4.05)
    studio.scan(ground)
    studio.scan(rings[~shadow], person[::5])
    studio.shoot(rgb, times=20)
    red = studio.colours(ground)[:, 0] > 50
    assert not red[ground[:, 2] > 4.6].any()  # closer than that, its shoes are part of the ground
    hidden = ground[(np.abs(ground[:, 0]) < 0.2) & (ground[:, 2] > 5) & (ground[:, 2] < 7)]
    assert studio.share(hidden) == 0 and studio.share(ground) > 0.3

    studio.scan(rings, lattice((-2, 2), (-2, 1), 9.05))  # a wall shows through the trail
    studio.shoot(BLUE, times=20)
    assert studio.share(hidden) > 0.9
    assert np.allclose(studio.colours(person[::5][person[::5, 1] < 0.5])[:, 2], RED[2], atol=40)


@pytest.mark.parametrize(
    "poor",
    [
        {"position": (0, 0, -45)},
        {"position": (-4 * np.sin(1.5), 0, 4 - 4 * np.cos(1.5)), "yaw": 1.5},
        {"quality": 0.05},
    ],
    ids=["far", "slanted", "blurred"],
)
def test_near_frontal_and_sharp_views_count_most(poor):
    for shots in ([(BLUE, poor), (RED, {})], [(RED, {}), (BLUE, poor)]):
        studio, point = Studio((2, 4.0)), np.array([[0.0, 0, 4]])
        studio.scan(point)
        for rgb, view in shots:
            studio.shoot(rgb, **view)
        assert 1 < np.abs(studio.colours(point) - RED).max() < 15


def test_a_darker_exposure_leaves_no_seam():
    studio = Studio((2, 5.05))
    left, right = lattice((-2, 0), (-1, 1), 5.05), lattice((0, 2), (-1, 1), 5.05)
    studio.scan(left)
    studio.shoot(200)
    studio.scan(left, right)
    studio.shoot(100)
    assert np.allclose(studio.colours(np.vstack([left, right])), 200, atol=15)


def test_a_lens_that_darkens_what_it_passes_does_not_brighten_the_map():
    studio, ramp = Studio((2, 5.05)), np.linspace(80, 120, 640)[:, None]
    for x in np.arange(0, 100, 0.5):  # each spot enters the image bright, and leaves it dark
        studio.scan(wall := lattice((x - 2.5, x + 2.5), (-1, 1), 5.05), viewpoint=(x, 0, 0))
        studio.shoot(ramp, position=(x, 0, 0))
    assert 85 < studio.colours(wall).mean() < 115


def park(rng):
    """The courtyard with a thin pole, and a crown of small leaves. They are its last boxes."""
    pole = [((3.0, -6.2, 1.5), (0.04, 0.04, 1.5), (1, 0), (220, 40, 40))]
    leaves = [
        (rng.normal((-3.5, -6.0, 2.0), 0.4), (0.06,) * 3, (np.cos(k), np.sin(k)), (40, 200, 40))
        for k in range(60)
    ]
    return np.concatenate([courtyard(rng), np.array(pole + leaves, BOX)])


def test_the_saved_map_holds_poles_and_trees_as_well_as_planes():
    walked = Walked.record(Simulation(2, world=park), 3.0)
    outcome, boxes = run_events(walked), walked.simulation.boxes
    path = results.trajectory(outcome.sequencer)
    T_true_map = walked.simulation.true_poses(path.stamps_ns[:1])[0] @ se3.inverse(
        path.T_world_imu[0]
    )
    saved = outcome.pipeline.overview(10**7, T_true_map @ results.levelling(outcome.sequencer))
    tree = cKDTree(saved.points)
    pole = boxes["centre"][-61] + np.outer(np.linspace(-1.0, 1.2, 12), (0, 0, 1))
    assert (tree.query(pole)[0] < 0.2).all()
    assert (tree.query(boxes["centre"][-60:])[0] < 0.2).mean() > 0.9
