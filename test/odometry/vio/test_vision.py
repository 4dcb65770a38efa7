"""Projection, tracking, residuals, depth and colour."""

import cv2
import numpy as np
import pytest
from numerics import DIMENSION, SEEDS, finite_differences, random_imu, random_rotation, random_state

from mvlivo import Config
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import make_lens
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, Image
from mvlivo.odometry.esikf.propagation import advance
from mvlivo.odometry.esikf.state import IMU_DIMENSION, Belief, State
from mvlivo.odometry.lio.calibration import LidarState
from mvlivo.odometry.vio import depth, residuals
from mvlivo.odometry.vio.calibration import CameraState, camera_state
from mvlivo.odometry.vio.frame import QualityMeter
from mvlivo.odometry.vio.lucas_kanade import (
    build_pyramid,
    corner_strengths,
    cut_patches,
    track_patches,
)
from mvlivo.odometry.vio.projection import project_points
from mvlivo.odometry.vio.tracks import TRACK, TRIANGULATED, UNKNOWN, predict
from mvlivo.odometry.vio.views import VIEW, with_view
from mvlivo.odometry.vio.window import NO_STATE, extended, window_values
from mvlivo.painting.colour_map import ColourMap, exposure

NAME = "camera"
LENS = make_lens("plumb_bob", [-0.2, 0.05, 0.002, -0.001], 640, 480)
K = np.array([400.0, 410, 320, 240])


class Scene:
    """Tracks that began 0.1 s before the filter's instant, seen again 0.04 s after it.

    The window holds their keyframe, the first track's depth, and the new view.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.imu, state = random_imu(rng), random_state(rng)
        camera, belief = camera_state(state, NAME), Belief(500_000_000, state, np.eye(DIMENSION))
        belief, first = with_view(belief, self.imu, Config().imu, Image(400_000_000, None), 480)
        T_world_camera = first.T_world_camera(camera)
        self.tracks = tracks = np.zeros(12, TRACK)
        tracks["point"] = se3.apply(T_world_camera, rng.uniform([-2, -2, 7], [2, 2, 12], (12, 3)))
        rays = tracks["point"] - T_world_camera[:3, 3]
        normals = np.vstack([rays[0], T_world_camera[:3, 2] + rng.normal(0, 0.3, (11, 3))])
        tracks["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        tracks["first_origin"], tracks["plane_noise"] = T_world_camera[:3, 3], 0.02
        tracks["first_view"] = first.views(rng.uniform(0, 479, (12, 2)), camera.readout_time)
        tracks["first_pixel"] = project_points(
            tracks["point"], tracks["first_view"], camera, LENS
        ).pixels
        tracks["depth_state"][1:], tracks["depth_state"][0] = NO_STATE, 6
        tracks["depth_source"][0] = TRIANGULATED
        inverse_range = 1 / np.linalg.norm(rays[:1], axis=1)
        belief = extended(belief, NAME, inverse_range, np.zeros((1, DIMENSION + 6)), np.eye(1))
        belief, self.shutter = with_view(
            belief, self.imu, Config().imu, Image(540_000_000, None), 480
        )
        self.state, self.rows = belief.state, rng.uniform(0, 479, (12, 2))

    def predict(self, error=None, tracks=None):
        state = self.state if error is None else self.state.plus(error)
        tracks = (self.tracks if tracks is None else tracks).copy()
        if error is not None:
            depth.follow_state(tracks, state, NAME)
        shutter = self.shutter.corrected(window_values(state, NAME)[-6:])
        views = shutter.views(self.rows, camera_state(self.state, NAME).readout_time)
        return predict(tracks, views, state, NAME, LENS)


def texture(seed=0):
    noise = np.random.default_rng(seed).normal(size=(240, 320, 3)).astype(np.float32)
    image = sum(size * cv2.GaussianBlur(noise, (0, 0), size) for size in (1.5, 4, 9))
    return np.clip(128 + 35 * image / image.std(), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("seed", SEEDS)
def test_projection_jacobians(seed):
    scene = Scene(seed)
    points, view, state = scene.tracks["point"], scene.tracks["first_view"][:1], scene.state

    def pixels(d):
        moved, error = view.copy(), np.zeros(state.dimension)
        # The rates turn with the view, for they are measured in its frame.
        moved["R_world_imu"] = so3.exp(d[:3]) @ view["R_world_imu"]
        moved["angular_velocity"] = view["angular_velocity"] @ so3.exp(d[:3]).T
        moved["position"] += d[3:6]
        error[state.columns("camera")] = d[6:18]
        return project_points(
            points + d[18:], moved, camera_state(state.plus(error), NAME), LENS
        ).pixels

    projection = project_points(points, view, camera_state(state, NAME), LENS)
    numeric = finite_differences(pixels, 21)
    assert np.allclose(projection.by_pose, numeric[..., :6], atol=1e-4)
    assert np.allclose(projection.by_calibration, numeric[..., 6:18], atol=1e-4)
    assert np.allclose(projection.by_point, numeric[..., 18:], atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_reprojection_jacobian_over_the_whole_state(seed):
    scene = Scene(seed)
    numeric = finite_differences(lambda d: scene.predict(d).pixels, scene.state.dimension)
    columns = residuals.observed_columns(scene.state, NAME)
    jacobians = residuals.pixel_jacobians(scene.predict(), scene.tracks, scene.state, NAME)
    assert np.allclose(jacobians, numeric[..., columns], atol=1e-4)
    assert not np.delete(numeric, columns, axis=2).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_each_rows_view_is_the_imus_pose_at_its_exposure(seed):
    scene = Scene(seed)
    state, camera = scene.state, camera_state(scene.state, NAME)
    for view in scene.shutter.views(scene.rows, 0.03):
        seconds = 0.54 + camera.time_offset + 0.03 * view["row"]
        truth = advance(state, scene.imu.integrate(state, 500_000_000, round(seconds * 1e9)))
        assert np.allclose(view["R_world_imu"], truth.R_world_imu, atol=1e-4)
        assert np.allclose(view["position"], truth.position, atol=3e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_colour_residuals_equal_the_weighted_channels(seed):
    rng = np.random.default_rng(seed)
    misfit, gradient, variance = rng.normal(0, 10, 3), rng.normal(0, 5, (3, 2)), 200.0
    root = np.linalg.cholesky(np.cov(rng.normal(size=(2, 6))))
    found = residuals.colour_residuals(
        misfit[None], gradient[None], np.full(1, variance), root[None]
    )
    H, own = gradient @ np.linalg.inv(root), variance * (np.eye(3) + 1)
    weight = np.linalg.inv(own + H @ H.T) / (1 + misfit @ np.linalg.solve(own, misfit))
    assert np.allclose(found.information[0], H.T @ weight @ H)
    assert np.allclose(found.gradient[0], H.T @ weight @ misfit)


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
    jacobians, values, weights = rng.normal(size=(9, 2, 20)), rng.normal(size=(9, 2)), rng.random(9)
    by_pixel, misfits = rng.normal(size=(9, 3, 2)), rng.normal(size=(9, 3, 1))
    colour = residuals.ColourResiduals(
        by_pixel.swapaxes(1, 2) @ by_pixel, (by_pixel.swapaxes(1, 2) @ misfits)[..., 0]
    )
    lifts = np.hstack([weights[:, None, None] ** 0.5 * np.eye(2), by_pixel])
    H = (lifts @ jacobians).reshape(-1, 20)
    r = (lifts @ values[..., None] + np.pad(misfits, ((0, 0), (2, 0), (0, 0)))).ravel()
    found = residuals.normal_equations(jacobians, values, weights, colour)
    assert np.allclose(found.information, H.T @ H) and np.allclose(found.gradient, H.T @ r)


def test_the_steps_of_a_slanted_edge_are_no_corners():
    y, x = np.mgrid[:100, :100]
    edge, corner = (
        cv2.GaussianBlur(np.uint8(60 + 90 * part), (0, 0), 0.6)
        for part in (y > 30 + x // 3, (x > 50) & (y > 50))
    )
    along = np.column_stack([np.arange(10.0, 90), 30 + np.arange(10, 90) / 3])
    assert not corner_strengths(edge, along).any()
    assert corner_strengths(corner, np.array([[51.0, 51]]))[0] > 5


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


def test_parallax_triangulates_unknown_depths_once_it_is_large_enough():
    camera = CameraState(np.eye(3), np.zeros(3), 0.0, K)
    belief = Belief(0, State(velocity=np.array([1.5, 0, 0])), np.zeros((IMU_DIMENSION,) * 2))
    belief = belief.with_block("camera", camera)
    belief = belief.with_block("lidar", LidarState(np.eye(3), np.zeros(3)))
    belief = extended(belief, NAME, np.zeros(12), np.zeros((12, DIMENSION)), np.zeros((12, 12)))
    truth = np.array([[1.0, 0.5, 4], [-3, 1, 25], [40, -80, 900]])
    views = [np.array([(np.eye(3), (x, 0, 0), 0, 0, 0, 0)], VIEW) for x in np.arange(0, 2.1, 0.15)]
    tracks, rays = np.zeros(3, TRACK), truth / np.linalg.norm(truth, axis=1, keepdims=True)
    tracks["first_view"], tracks["normal"], tracks["point"] = views[0], rays, 10 * rays
    tracks["first_pixel"] = project_points(truth, views[0], camera, LENS).pixels
    tracks["depth_source"], tracks["depth_state"] = UNKNOWN, NO_STATE
    for view in views[1:]:
        tracks["pixel"] = project_points(truth, view, camera, LENS).pixels
        depth.follow_parallax(tracks, predict(tracks, view, belief.state, NAME, LENS), belief)
        belief = depth.triangulate(
            belief, NAME, tracks, predict(tracks, view, belief.state, NAME, LENS), 0.5
        )
    assert list(tracks["depth_source"]) == [TRIANGULATED, TRIANGULATED, UNKNOWN]
    assert np.allclose(tracks["point"][:2], truth[:2], rtol=0.01)
    inverse_ranges = window_values(belief.state, NAME)[tracks["depth_state"][:2]]
    assert np.allclose(inverse_ranges * np.linalg.norm(truth[:2], axis=1), 1, atol=0.01)
    assert (belief.covariance.diagonal()[-2:] ** 0.5 / inverse_ranges > 0).all()


def test_a_correction_from_tracks_without_depths_leaves_the_filter_unsure_along_it():
    prior = Belief(0, State(), np.eye(IMU_DIMENSION))
    posterior = Belief(0, State(position=np.array([0.2, 0, 0])), 1e-6 * np.eye(IMU_DIMENSION))
    tracks = np.zeros(10, TRACK)
    tracks["depth_source"] = TRIANGULATED
    assert depth.underweighted(prior, posterior, tracks) is posterior
    tracks["depth_source"] = UNKNOWN
    sigmas = depth.underweighted(prior, posterior, tracks).covariance.diagonal() ** 0.5
    assert 0.05 < sigmas[3] < 0.2 and np.allclose(np.delete(sigmas, 3), 1e-3)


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
            colour_map.insert(scan, np.array([x, 0.0, 0]), np.zeros(len(scan), "f4"))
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
    points, colours, _ = map(np.concatenate, zip(*store.pieces(bounded.points, T), strict=True))
    assert len(points) == len(unbounded.points) > 2 * len(bounded.points)
    assert np.allclose(
        points.mean(0, dtype=float), se3.apply(T, unbounded.points["position"]).mean(0), atol=0.01
    )
    seen = (unbounded.points["precision"] > 0).sum()
    assert 500 < seen <= colours.any(1).sum() < 1.5 * seen  # their neighbours borrow it
    overview = store.overview(bounded.points, 5000, np.eye(4)).points
    assert 2500 < len(overview) <= 5000 and np.ptp(overview[:, 0]) > 120
