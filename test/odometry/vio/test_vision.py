"""Projection, tracking, residuals, depth and colour."""

import cv2
import numpy as np
import pytest
from numerics import DIMENSION, SEEDS, finite_differences, random_imu, random_rotation, random_state

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import make_lens
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT
from mvlivo.odometry.esikf.propagation import transition
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.vio import residuals
from mvlivo.odometry.vio.calibration import CameraState, camera_state
from mvlivo.odometry.vio.colour_map import ColourMap, exposure
from mvlivo.odometry.vio.depth import check_depths
from mvlivo.odometry.vio.frame import QualityMeter
from mvlivo.odometry.vio.lucas_kanade import build_pyramid, cut_patches, track_patches
from mvlivo.odometry.vio.projection import VIEW, project_points, view_after
from mvlivo.odometry.vio.tracks import FROM_LIDAR, TRACK, TRIANGULATED, UNKNOWN, predict

LENS = make_lens("plumb_bob", [-0.2, 0.05, 0.002, -0.001], 640, 480)
K = np.array([400.0, 410, 320, 240])


class Scene:
    """Tracks that began 0.1 s before the filter's instant, seen again 0.04 s after it."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.state, imu = random_state(rng), random_imu(rng)
        self.motion = imu.integrate(self.state, 500_000_000, 540_000_000)
        first = view_after(
            self.state,
            imu.integrate(self.state, 500_000_000, 400_000_000),
            camera_state(self.state).time_offset - 0.004,
        )
        self.tracks = tracks = np.zeros(12, TRACK)
        T_world_camera = self.state.T_world_imu @ camera_state(self.state).T_imu_camera
        tracks["point"] = se3.apply(T_world_camera, rng.uniform([-2, -2, 7], [2, 2, 12], (12, 3)))
        normals = T_world_camera[:3, 2] + rng.normal(0, 0.3, (12, 3))
        tracks["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        tracks["first_view"], tracks["plane_noise"] = first, 0.02
        tracks["first_pixel"] = project_points(tracks["point"], first, self.state, LENS).pixels

    def predict(self, error=None, tracks=None):
        state = self.state if error is None else self.state.plus(error)
        view = view_after(state, self.motion, camera_state(self.state).time_offset)
        return predict(self.tracks if tracks is None else tracks, view, state, LENS)

    def jacobians(self):
        return residuals.state_jacobians(
            self.predict(), transition(self.state, self.motion)[0], self.state
        )


def texture(seed=0):
    noise = np.random.default_rng(seed).normal(size=(240, 320, 3)).astype(np.float32)
    image = sum(size * cv2.GaussianBlur(noise, (0, 0), size) for size in (1.5, 4, 9))
    return np.clip(128 + 35 * image / image.std(), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("seed", SEEDS)
def test_projection_jacobians(seed):
    scene = Scene(seed)
    points, view, state = scene.tracks["point"], scene.tracks["first_view"][:1], scene.state

    def pixels(d):
        moved, error = view.copy(), np.zeros(DIMENSION)
        # The rates turn with the view, for they are measured in its frame.
        moved["R_world_imu"] = so3.exp(d[:3]) @ view["R_world_imu"]
        moved["angular_velocity"] = view["angular_velocity"] @ so3.exp(d[:3]).T
        moved["position"] += d[3:6]
        error[state.columns("camera")] = d[6:17]
        return project_points(points + d[17:], moved, state.plus(error), LENS).pixels

    projection, numeric = project_points(points, view, state, LENS), finite_differences(pixels, 20)
    assert np.allclose(projection.by_pose, numeric[..., :6], atol=1e-4)
    assert np.allclose(projection.by_calibration, numeric[..., 6:17], atol=1e-4)
    assert np.allclose(projection.by_point, numeric[..., 17:], atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_reprojection_jacobian_over_the_whole_state(seed):
    scene = Scene(seed)
    numeric = finite_differences(
        lambda d: residuals.reprojection_residuals(scene.predict(d), scene.tracks).values, DIMENSION
    )
    assert np.allclose(scene.jacobians(), numeric, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_colour_jacobian_over_the_whole_state(seed):
    scene, (y, x) = Scene(seed), np.mgrid[:480, :640]
    rgb, points = np.dstack([0.3 * x, 0.2 * y + 0.1 * x, x * y / 2000]), np.ones(12, MAP_POINT)

    def colours(error=None):
        return residuals.colour_residuals(scene.predict(error), scene.tracks, rgb, points, 1.2)

    numeric = finite_differences(lambda d: colours(d).values, DIMENSION)
    inside = ((scene.predict().pixels > 1) & (scene.predict().pixels < (638, 478))).all(1)
    assert inside.sum() > 5
    assert np.allclose((colours().by_pixel @ scene.jacobians())[inside], numeric[inside], atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_warp_and_plane_offset_jacobians(seed):
    scene = Scene(seed)

    def pixels(d):
        tracks = scene.tracks.copy()
        tracks["point"] += d[2] * tracks["normal"]
        tracks["first_pixel"] += d[:2]
        return scene.predict(tracks=tracks).pixels

    numeric, prediction = finite_differences(pixels, 3), scene.predict()
    assert np.allclose(prediction.warps, numeric[..., :2], atol=1e-5)
    assert np.allclose(prediction.by_plane_offset, numeric[..., 2], atol=1e-4)


def test_normal_equations_equal_the_stacked_residuals():
    rng = np.random.default_rng(0)
    jacobians, roots = rng.normal(size=(9, 2, DIMENSION)), rng.normal(size=(9, 3, 3))
    kind = residuals.Residuals(
        rng.normal(size=(9, 3)), rng.normal(size=(9, 3, 2)), roots @ roots.swapaxes(1, 2)
    )
    information, gradient = np.zeros((DIMENSION, DIMENSION)), np.zeros(DIMENSION)
    for J, r, by_pixel, covariance in zip(jacobians, *kind, strict=True):
        H, weight = by_pixel @ J, np.linalg.inv(covariance)
        weight /= 1 + r @ weight @ r
        information, gradient = information + H.T @ weight @ H, gradient + H.T @ weight @ r
    found = residuals.normal_equations(jacobians, kind)
    assert np.allclose(found.information, information) and np.allclose(found.gradient, gradient)


def test_lucas_kanade_follows_a_warp_through_a_change_of_exposure():
    rng, first = np.random.default_rng(0), texture()
    warp = cv2.getRotationMatrix2D((160, 120), 20, 1.15)
    second = (0.6 * cv2.warpAffine(first, warp, (320, 240), flags=cv2.INTER_CUBIC) + 20).astype(
        np.uint8
    )
    pixels = rng.uniform((100, 80), (220, 160), (100, 2))
    truth, patches = pixels @ warp[:, :2].T + warp[:, 2], cut_patches(build_pyramid(first), pixels)
    unwarps, seeds = (
        np.tile(np.linalg.inv(warp[:, :2]), (100, 1, 1)),
        truth + rng.uniform(-6, 6, (100, 2)),
    )
    flow = track_patches(build_pyramid(second), patches, unwarps, seeds)
    found = flow.correlations > 0.85
    assert (
        found.mean() > 0.95
        and np.percentile(np.linalg.norm(flow.pixels - truth, axis=1)[found], 95) < 0.2
    )
    assert (
        track_patches(build_pyramid(texture(1)), patches, unwarps, seeds).correlations > 0.85
    ).mean() < 0.1


def test_parallax_triangulates_unknown_depths_and_exposes_wrong_ones():
    state, truth = (
        State(blocks={"camera": CameraState(np.eye(3), np.zeros(3), 0.0, K)}),
        np.array([[1.0, 0.5, 4], [-3, 1, 25], [0.5, -1, 5], [0.5, -1, 5]]),
    )
    views = [np.array([(np.eye(3), (x, 0, 0), 0, 0, 0)], VIEW) for x in np.arange(0, 2.1, 0.15)]
    tracks, rays = np.zeros(4, TRACK), truth / np.linalg.norm(truth, axis=1, keepdims=True)
    tracks["first_view"], tracks["normal"], tracks["plane_noise"] = views[0], rays, 0.02
    tracks["first_pixel"] = project_points(truth, views[0], state, LENS).pixels
    tracks["depth_source"] = UNKNOWN, UNKNOWN, FROM_LIDAR, FROM_LIDAR
    tracks["point"] = 10 * rays[0], 10 * rays[1], truth[2], 1.1 * truth[3]
    for view in views[1:]:
        tracks["pixel"] = project_points(truth, view, state, LENS).pixels
        credible = check_depths(tracks, predict(tracks, view, state, LENS))
    assert list(tracks["depth_source"][:2]) == [TRIANGULATED] * 2
    assert np.allclose(tracks["point"][:2], truth[:2], rtol=0.01)
    assert list(credible) == [True, True, True, False]


def test_blurred_and_dark_images_are_rated_down():
    meter, sharp = QualityMeter(), texture()
    assert [meter.rate(build_pyramid(texture(seed))) for seed in range(5)] == [1] * 5
    assert meter.rate(build_pyramid(cv2.blur(sharp, (9, 9)))) < 0.5
    assert meter.rate(build_pyramid(sharp // 10)) < 0.2


def test_exposure_is_robust_to_changed_points():
    points = np.zeros(100, MAP_POINT)
    points["colour"] = np.random.default_rng(0).uniform(30, 150, (100, 3))
    seen = 1.4 * points["colour"]
    seen[:30] = 255
    assert exposure(points, seen) == pytest.approx(1.4)


def test_a_map_that_spills_comes_back_whole_and_without_repeats():
    rng, store = np.random.default_rng(0), MapStore(0.1)
    bounded, unbounded = ColourMap(0.1, store.spill, budget=20_000), ColourMap(0.1, print)
    for step, x in enumerate([*range(0, 120, 2), *range(120, 0, -2)]):  # there and back
        scan = rng.uniform((x, -2, 3), (x + 5, 2, 3.05), (3000, 3))
        for colour_map in (bounded, unbounded):
            colour_map.insert(scan, np.array([x, 0.0, 0]))
            if step == 1:
                seen = colour_map.visible(se3.pose(np.eye(3), (-4, 0, 0)), K, LENS)
                colour_map.points["colour"][seen.indices] = 99
                colour_map.points["precision"][seen.indices] = 1
    for colour_map in (bounded, unbounded):  # each point was seen from the x axis
        back = colour_map.sides[:, :3] * (
            colour_map.points["position"][:, 2:] / -colour_map.sides[:, 2:3]
        )
        assert np.allclose(back[:, 1], -colour_map.points["position"][:, 1], atol=0.1)
    T = se3.pose(random_rotation(rng), (1, 2, 3))
    points, colours = map(np.concatenate, zip(*store.pieces(bounded.points, T), strict=True))
    assert len(points) == len(unbounded.points) > 2 * len(bounded.points)
    assert np.allclose(
        points.mean(0, dtype=float), se3.apply(T, unbounded.points["position"]).mean(0), atol=0.01
    )
    assert colours.any(1).sum() == (unbounded.points["precision"] > 0).sum() > 500
    overview = store.overview(bounded.points, 5000, np.eye(4)).points
    assert 2500 < len(overview) <= 5000 and np.ptp(overview[:, 0]) > 120
