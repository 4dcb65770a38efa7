"""Point noise, plane fits, merging and the plane map."""

import numpy as np
import pytest
from numerics import SEEDS, finite_differences, random_rotation
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3, so3
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.lio import plane
from mvlivo.odometry.lio.degeneracy import Localisability, localisability
from mvlivo.odometry.lio.deskew import Sweep, deskew, raised
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.point_noise import sensor_errors, with_pose_errors
from mvlivo.odometry.lio.point_to_plane import Matches, PosePrior, accumulate, match
from mvlivo.odometry.lio.voxels import CONVERGED, DISTRIBUTION, PLANAR, UNUSED

add_point, chi_square, distance, fit_plane = map(
    kernel, (plane.add_point, plane.chi_square, plane.distance, plane.fit)
)
NO_TWISTS = np.zeros((0, 6))
NOISE = 0.015
FAR = np.array([3000.0, -4000.0, 120.0])  # 5 km from the origin


def isotropic(count, deviation=NOISE):
    return np.tile(deviation**2 * np.eye(3), (count, 1, 1))


def fitted(points, covariance):
    sums, result = np.zeros(1, plane.SUMS)[0], np.zeros(1, plane.PLANE)[0]
    for point in points:
        add_point(sums, tuple(point), covariance, (0.0, 0.0, 0.0))
    fit_plane(sums, result)
    return result


def surface(rng, height, count=6000, extent=((0, 0), (8, 6))):
    spots = rng.uniform(*extent, (count, 2))
    return np.column_stack([spots, height(*spots.T) + rng.normal(0, NOISE, count)])


def mapped(scans, **options):
    plane_map = PlaneMap(0.5, **options)
    for points in scans:
        plane_map.insert(points, isotropic(len(points)))
    return plane_map


def matched(plane_map, points, pose_noise=0.0):
    covariance = np.diag(np.repeat([0, pose_noise**2], 3))[None]
    pose = PosePrior(np.zeros(3), np.zeros(len(points)), covariance)
    return match(
        plane_map.pools,
        plane_map.locate(points),
        points,
        isotropic(len(points)),
        pose,
        DISTRIBUTION,
    )


def all_roots(plane_map):
    return plane_map.roots(np.flatnonzero(plane_map.pools.voxels["status"] != UNUSED))


def assert_forest_is_sound(plane_map):
    _, voxels, _, planes, (used, free) = plane_map.pools
    roots, voxels = all_roots(plane_map), voxels[voxels["status"] != UNUSED]
    sharers = np.bincount(roots, minlength=used)
    assert len(sharers) == used and (sharers <= planes["members"][:used]).all()
    assert (voxels["status"][planes["members"][roots] > 1] == CONVERGED).all()
    while free != ABSENT:
        assert free not in voxels["plane"] and not sharers[free]
        free = planes["parent"][free]


def test_voxels_that_never_find_a_plane_give_their_sums_back():
    rng = np.random.default_rng(0)
    floor = surface(rng, lambda x, y: 0)
    drops = [rng.uniform(0, 50, (20, 3)) + np.array([10.0 * k, 0, 20]) for k in range(1000)]
    plane_map = mapped([floor, *drops])
    assert plane_map.plane_count < 0.4 * plane_map.count
    assert (matched(plane_map, floor).planes != ABSENT).mean() > 0.95
    assert_forest_is_sound(plane_map)


def test_sensor_covariance_matches_monte_carlo():
    rng, origin, ray = np.random.default_rng(0), np.array([1.0, 2, 3]), np.array([0.6, 0, 0.8])
    rays = Rotation.from_rotvec(rng.normal(0, 0.002, (40_000, 3))).apply(ray)
    samples = origin + rays * rng.normal(25, 0.02, (len(rays), 1))
    sweep = Sweep(origin + 25 * ray[None], np.zeros(1), np.zeros(3), origin)
    (covariance,), _, _ = sensor_errors(sweep, State().packed, (0.0, 0.0, 1.0), (0.02, 0.002), 1.0)
    assert np.allclose(np.cov(samples.T), covariance, atol=5e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_pose_covariance_follows_the_points_jacobian(seed):
    rng = np.random.default_rng(seed)
    (point, position), root = rng.normal(0, 10, (2, 3)), rng.normal(size=(6, 6))
    J = finite_differences(lambda d: so3.exp(d[:3]) @ (point - position) + position + d[3:], 6)
    errors = np.zeros((1, 3, 3)), np.zeros((1, 3)), np.ones(1, bool)
    _, noise, moves = with_pose_errors(point[None], errors, tuple(position), root @ root.T, root[0])
    assert np.allclose(noise[0], J @ root @ root.T @ J.T)
    assert np.allclose(moves[0], J @ root[0])


@pytest.mark.parametrize("origin", [0 * FAR, FAR])
def test_plane_covariance_matches_monte_carlo(origin):
    rng = np.random.default_rng(0)
    R, root = random_rotation(rng), rng.normal(0, 0.008, (3, 3))
    truth = origin + rng.uniform([-0.5, -0.2, 0], [0.5, 0.2, 0], (60, 3)) @ R.T
    probes = origin + np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [-1, 1, 0]]) @ R.T
    fits = [
        fitted(truth + rng.normal(size=truth.shape) @ root.T, root @ root.T) for _ in range(1500)
    ]
    results = np.array([[distance(fit, tuple(probe)) for probe in probes] for fit in fits])
    # The fit takes the larger of the noise and the thickness, which adds about 7 %.
    assert np.allclose((results[..., 0] ** 2).mean(0) / results[..., 1].mean(0), 0.95, atol=0.12)


@pytest.mark.parametrize("origin", [0 * FAR, FAR])
def test_coplanar_patches_give_chi_square_with_three_degrees(origin):
    rng = np.random.default_rng(0)
    R, values = random_rotation(rng), []
    for _ in range(600):
        patches = [surface(rng, lambda x, y: 0, 80, ((x, 0), (x + 0.5, 0.5))) for x in (0, 1.5)]
        values.append(
            chi_square(*(fitted(origin + patch @ R.T, isotropic(1)[0]) for patch in patches))
        )
    assert 2.5 < np.mean(values) < 3.3
    assert 0.02 < np.mean(np.array(values) > 7.81) < 0.07


@pytest.mark.parametrize("origin", [0 * FAR, FAR])
@pytest.mark.parametrize("tilt", [0, 45])
def test_merging_joins_a_floor_and_leaves_a_step_apart(origin, tilt):
    rng, R = (
        np.random.default_rng(0),
        Rotation.from_euler("xz", [tilt, 20], degrees=True).as_matrix(),
    )
    plane_map = mapped(origin + surface(rng, lambda x, y: 0.06 * (x > 4)) @ R.T for _ in range(8))
    assert_forest_is_sound(plane_map)

    def roots(x_range, height):
        points = (
            origin
            + surface(rng, lambda x, y: height, 500, ((x_range[0], 0.5), (x_range[1], 5.5))) @ R.T
        )
        voxels = plane_map.locate(points)
        return plane_map.roots(voxels[0][voxels[0] != ABSENT])

    floor, step = roots((0.5, 3.3), 0.0), roots((4.7, 7.5), 0.06)
    for side in (floor, step):
        assert np.bincount(side).max() > 0.6 * len(side)
    assert not set(floor) & set(step)


def test_merging_does_not_flatten_rolling_ground():
    rng = np.random.default_rng(0)

    def ground(x, y):
        return 0.3 * np.sin(0.15 * x)

    plane_map = mapped(surface(rng, ground, 10_000, ((0, 0), (40, 4))) for _ in range(8))
    assert_forest_is_sound(plane_map)
    spots = rng.uniform((0, 0), (40, 4), (2000, 2))
    truth = np.column_stack([spots, ground(*spots.T)])
    planes = plane_map.pools.planes[matched(plane_map, truth).planes]
    assert np.sqrt(np.mean(((truth - planes["centre"]) * planes["normal"]).sum(1) ** 2)) < 0.004
    assert (plane_map.pools.planes["members"][all_roots(plane_map)] > 1).mean() > 0.3


def test_merged_voxels_share_their_storage():
    rng = np.random.default_rng(0)
    strips = (((x, 0), (x + 2, 6)) for x in range(40))
    plane_map = mapped(surface(rng, lambda x, y: 0, 4000, strip) for strip in strips)
    assert_forest_is_sound(plane_map)
    assert plane_map.plane_count < 0.3 * plane_map.count


def test_one_scan_line_is_no_plane_however_many_points_it_has():
    rng = np.random.default_rng(0)
    plane_map = mapped(surface(rng, lambda x, y: 0, 2000, ((0, 1), (8, 1.001))) for _ in range(20))
    assert (plane_map.pools.voxels["status"][: plane_map.count] < PLANAR).all()


def test_a_converged_voxel_takes_no_more_points():
    rng = np.random.default_rng(0)
    plane_map = mapped(surface(rng, lambda x, y: 0) for _ in range(4))
    points = surface(rng, lambda x, y: 0)
    points = points[
        (plane_map.pools.voxels["status"][plane_map.locate(points)] == CONVERGED).all(0)
    ]
    before = plane_map.pools.sums.copy()
    plane_map.insert(points, isotropic(len(points)))
    assert len(points) > 3000 and (plane_map.pools.sums == before).all()


def test_voxels_leave_their_plane_and_rebuild_where_the_scene_changes():
    rng = np.random.default_rng(0)
    heights = [lambda x, y: 0] * 5 + [lambda x, y: 0.15 * (x > 4)] * 12  # a platform arrives
    plane_map = mapped(surface(rng, height) for height in heights)
    assert_forest_is_sound(plane_map)
    for x, height, share in ((1, 0, 1.0), (6, 0.15, 1.0), (6, 0, 0.0)):
        points = surface(rng, lambda x, y, h=height: h, 300, ((x, 1), (x + 1, 5)))
        assert np.mean(matched(plane_map, points).planes != ABSENT) == pytest.approx(
            share, abs=0.05
        )


def test_the_map_keeps_its_budget_and_its_newest_planes():
    rng = np.random.default_rng(0)
    scans = [
        surface(rng, lambda x, y: 0, 200, ((x, 0), (x + 2, 2))) for x in np.arange(0, 600, 0.25)
    ]
    plane_map = mapped(scans, budget=5000)
    assert_forest_is_sound(plane_map)
    assert plane_map.count <= 5000
    assert (matched(plane_map, scans[0]).planes == ABSENT).all()
    assert (
        matched(plane_map, surface(rng, lambda x, y: 0, 200, ((550, 0.4), (560, 1.6)))).planes
        != ABSENT
    ).mean() > 0.95


def test_the_gate_is_three_deviations_on_both_sides_and_widens_with_the_pose():
    plane_map = mapped(
        [surface(np.random.default_rng(0), lambda x, y: 0.1, 40_000)[k::4].copy() for k in range(4)]
    )
    points = np.array([[4, 3, 0.1 + height] for height in (-0.08, -0.055, 0.055, 0.08)])
    assert list(matched(plane_map, points).planes != ABSENT) == [False, True, True, False]
    assert (matched(plane_map, points, pose_noise=0.03).planes != ABSENT).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_point_to_plane_jacobian(seed):
    rng = np.random.default_rng(seed)
    pivot, knots, times = rng.normal(0, 20, 3), np.linspace(0, -0.1, 4), rng.uniform(-0.1, 0, 30)
    arms, planes = rng.normal(0, 10, (30, 3)), np.zeros(30, plane.PLANE)
    planes["normal"] = [random_rotation(rng)[0] for _ in planes]
    planes["centre"] = pivot + arms + rng.normal(0, 0.05, (30, 3))

    elevation_jacobians, planes["by_elevation"] = rng.normal(0, 10, (30, 3)), rng.normal(0, 10, 30)

    def heights(error):
        poses = np.array(
            [se3.pose(so3.exp(e[:3]), pivot + e[3:]) for e in error[:-1].reshape(4, 6)]
        )
        points = deskew(arms, times, knots, poses) + error[-1] * elevation_jacobians
        return ((points - planes["centre"]) * planes["normal"]).sum(1) - error[-1] * planes[
            "by_elevation"
        ]

    H, variances = finite_differences(heights, 25), rng.uniform(0.5, 2, 30)
    matches = Matches(np.arange(30), 0 * variances, variances.copy(), np.arange(30))
    pose = PosePrior(pivot, times / knots[1], np.zeros((4, 6, 6)))
    information, gradient = accumulate(
        planes, matches, 1 / variances, pivot + arms, elevation_jacobians, pose, NO_TWISTS, False
    )
    assert np.allclose(information, H.T / variances @ H, atol=1e-5)
    assert np.allclose(gradient, H.T / variances @ heights(np.zeros(25)), atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_slide_along_a_gentle_bend_is_not_taken_for_a_turn(seed):
    """The walls of a bend fit as well after a step ahead and the turn that goes with it."""
    rng, radius, step = np.random.default_rng(seed), 10.0, 0.05
    angles, sides = rng.uniform(-0.2, 0.2, 400), rng.choice([-2.5, 2.5], 400)
    planes, slide = np.zeros(400, plane.PLANE), np.eye(6)[3:4]
    planes["normal"] = normals = np.column_stack([np.sin(angles), -np.cos(angles), 0 * angles])
    planes["offset_variance"], planes["noise2"] = NOISE**2 / 50, NOISE**2
    points = (radius + sides)[:, None] * normals + (0, radius, 0)
    planes["centre"] = points - step * normals[:, :1] * normals  # the turn is right, the step not
    matches = Matches(np.arange(400), np.ones(400), np.ones(400), np.arange(400))

    def turn_found(sigma):
        pose = PosePrior(np.zeros(3), np.zeros(400), np.tile(sigma**2 * np.eye(6), (2, 1, 1)))
        weights = np.full(400, NOISE**-2)
        A, g = accumulate(planes, matches, weights, points, 0 * points, pose, slide, True)
        assert abs(A[3, 3]) < 1e-6
        return g[2] / (A[2, 2] + 0.0015**-2)  # with a gyro

    assert abs(turn_found(0.0)) > 0.7 * step / radius
    assert abs(turn_found(3 * step)) < 0.05 * step / radius


def test_a_face_of_a_voxel_cuts_no_plane_out_of_something_thick():
    rng, (edge, shift) = np.random.default_rng(0), PlaneMap(0.5).grids[0]
    face = 4 * edge - shift

    def has_plane(low, high):
        points = rng.uniform((low, 0, 0), (high, 3, 3), (20000, 3))
        plane_map = mapped([points], merges=False)
        slab = points[(points[:, 0] > face) & (points[:, 0] < face + edge)]
        return (plane_map.pools.voxels["status"][plane_map.locate(slab)[0]] >= PLANAR).mean()

    assert has_plane(face + 0.1, face + 0.14) > 0.8
    assert has_plane(face - 0.3, face + 0.04) < 0.35  # a hedge that just reaches the voxels


def information_of(plane_map, points, weak=NO_TWISTS):
    matches, planes = matched(plane_map, points), plane_map.pools.planes
    rigid = PosePrior(np.zeros(3), np.zeros(len(points)), np.zeros((2, 6, 6)))
    weights = 1 / matches.variances
    return accumulate(planes, matches, weights, points, 0 * points, rigid, weak, False)[0]


def directions_of(plane_map, points):
    planes, indices = plane_map.pools.planes, matched(plane_map, points).planes
    information = information_of(plane_map, points)
    return localisability(information, planes, indices, points, np.zeros(3), Localisability())


def degeneracy_of(plane_map, points):
    return directions_of(plane_map, points).degenerate


@pytest.mark.parametrize(("count", "is_degenerate"), [(2, True), (10, False)])
def test_a_weak_direction_is_measured_by_the_planes_that_face_it_and_no_others(
    count, is_degenerate
):
    rng = np.random.default_rng(0)

    def corridor(points):
        parts = [surface(rng, lambda x, y: -3, points, ((-2, -2), (2, 2))) for _ in range(2)]
        return np.vstack([parts[0], np.roll(parts[1], -1, axis=1)])

    def door(points, size):
        return np.roll(surface(rng, lambda x, y: 9, points, ((-size, -size), (size, size))), 1, 1)

    plane_map = mapped([np.vstack([corridor(400), door(300, 1.0)])], merges=False)
    walls, few = corridor(12000), door(count, 0.3)
    found = directions_of(plane_map, np.vstack([walls, few]))
    assert found.degenerate.size == is_degenerate and found.may_slip
    (twist,) = found.weak.twists()
    assert np.allclose(abs(twist), np.eye(6)[3], atol=0.02)

    def along(points, weak):
        return twist @ information_of(plane_map, points, weak)[:6, :6] @ twist

    true = along(few, NO_TWISTS)
    assert along(walls, NO_TWISTS) > 0.3 * true  # from the noise of their normals
    assert np.isclose(along(np.vstack([walls, few]), twist[None]), true, rtol=0.05)


def directions_with(patch, seen):
    """Between two walls, where only this patch may hold the height."""
    rng = np.random.default_rng(0)
    sides = [surface(rng, lambda x, y: -3, 3000, ((-2, -2), (2, 2))) for _ in range(2)]
    walls = np.vstack([np.roll(side, k + 1, axis=1) for k, side in enumerate(sides)])
    return directions_of(mapped([np.vstack([walls, patch])]), np.vstack([walls, seen]))


def test_two_scan_lines_whose_ranges_differ_do_not_hold_the_height_of_a_wall():
    rng = np.random.default_rng(1)

    def lines(depth, apart):
        first = np.column_stack([np.full(600, 2.0), rng.uniform(-1, 1, 600), np.full(600, 0.42)])
        return np.vstack([first, first + (depth, 0, apart)]) + rng.normal(0, 0.008, (1200, 3))

    found = directions_with(lines(0.05, 0.11), lines(0.05, 0.11))
    (weak,) = found.weak.translations
    assert np.argmax(abs(weak)) == 2
    assert not found.may_slip  # they may as well be a real slope, so that raises no alarm
    assert not directions_with(lines(0.11, 0), lines(0.11, 0)).weak.size  # on a table


@pytest.mark.parametrize(("count", "is_degenerate"), [(14, True), (60, False)])
def test_a_plane_of_few_points_holds_no_direction_alone(count, is_degenerate):
    rng, extent = np.random.default_rng(1), ((1.9, 1.9), (2.3, 2.3))
    patch = surface(rng, lambda x, y: 0.55, count, extent)
    assert directions_with(patch, patch[:10]).degenerate.size == is_degenerate


@pytest.mark.parametrize(
    ("faces", "rotations", "translations"), [(1, [2], [0, 1]), (2, [], [0]), (3, [], [])]
)
def test_degeneracy_is_found_by_direction(faces, rotations, translations):
    rng = np.random.default_rng(0)

    def scan():
        parts = [surface(rng, lambda x, y: -3, 3000, ((-3, -3), (3, 3))) for _ in range(faces)]
        return np.vstack([np.roll(part, -k, axis=1) for k, part in enumerate(parts)])

    found = degeneracy_of(mapped(scan() for _ in range(3)), scan())
    for rows, axes in ((found.rotations, rotations), (found.translations, translations)):
        assert np.allclose(rows.T @ rows, np.eye(3)[axes].T @ np.eye(3)[axes], atol=0.02)


def test_a_turn_about_a_distant_axis_is_degenerate_between_round_walls():
    rng, axis = np.random.default_rng(0), np.array([9.0, 0, 0])

    def scan():
        angles, heights = rng.uniform((-0.6, -2), (0.6, 1), (6000, 2)).T
        radii = rng.choice([6.0, 12.0], len(angles)) + rng.normal(0, 0.005, len(angles))
        walls = axis + np.column_stack([-radii * np.cos(angles), radii * np.sin(angles), heights])
        return np.vstack([walls, surface(rng, lambda x, y: -3, 3000, ((-3, -3), (3, 3)))])

    found = degeneracy_of(mapped(scan() for _ in range(3)), scan())
    (twist,), about_axis = found.basis(), np.array([0, 0, 1, 0, -9, 0]) / 82**0.5
    assert np.allclose(twist * np.sign(twist[2]), about_axis, atol=0.02)
    assert np.allclose(found.projector() @ twist, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_deskewing_interpolates_the_poses_whatever_the_points_order(seed):
    rng = np.random.default_rng(seed)
    knots, poses = -np.sort(rng.uniform(0, 0.1, 7)), rng.normal(size=(7, 4, 4))
    points, times = rng.normal(0, 10, (300, 3)), rng.uniform(knots[-1], knots[0], 300)
    times[:200].sort()
    each = np.apply_along_axis(lambda values: np.interp(-times, -knots, values), 0, poses)
    expected = np.einsum("nij,nj->ni", each[:, :3, :3], points) + each[:, :3, 3]
    assert np.allclose(deskew(points, times, knots, poses), expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_rise_of_the_beams_keeps_the_range_and_the_azimuth(seed):
    rays, step = np.random.default_rng(seed).normal(0, 10, (20, 3)), 1e-6

    def spherical(points):
        x, y, z = points.T
        return np.array(
            [np.linalg.norm(points, axis=1), np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]
        )

    risen = raised(rays, step)
    assert np.allclose((spherical(risen) - spherical(rays)).T / step, (0, 0, 1), atol=1e-4)


def test_a_post_is_matched_from_the_front_though_it_is_no_plane():
    rng = np.random.default_rng(0)

    def post(count):
        angles, heights = rng.uniform(-1.4, 1.4, count), rng.uniform(0, 4, count)
        return np.column_stack([8 - 0.15 * np.cos(angles), 0.15 * np.sin(angles), heights])

    plane_map = mapped(post(40) for _ in range(4))
    found = matched(plane_map, post(200)).planes
    assert (found != ABSENT).mean() > 0.9
    assert np.abs(plane_map.pools.planes["normal"][found[found != ABSENT], 0]).min() > 0.5


def statuses(points):
    """Of the voxels, as a level LiDAR at the origin sees these points."""
    plane_map, ranges = PlaneMap(0.5), np.linalg.norm(points, axis=1, keepdims=True)
    plane_map.insert(points, isotropic(len(points)), np.zeros(3), ranges * (0.0, 0.0, 1.0))
    return plane_map.pools.voxels["status"][: plane_map.count]


def test_a_wall_wins_over_a_thinner_plane_that_lies_along_the_rays():
    """Scan lines make such a plane in a fine voxel, where they cut a wall at one height."""
    rng, spot = np.random.default_rng(0), np.array([[3.0, 0.1, -0.4]])
    wall = rng.uniform((0, -1, -1), (0, 1, 1), (3000, 3)) + rng.normal(0, (0.015, 0, 0), (3000, 3))
    sheet = rng.uniform(-1, 1, (300, 3)) * (0.055, 0.055, 0.016)
    pools = (plane_map := mapped([spot + wall])).pools
    plane_map.insert(spot + sheet, isotropic(300, 0.01), np.zeros(3))
    located = plane_map.locate(spot, np.zeros(3))
    flat = located[(located != ABSENT) & (pools.voxels["status"][located] >= PLANAR)]
    normals = pools.planes["normal"][plane_map.roots(flat)]
    assert np.abs(normals[:, [0, 2]]).max(0).min() > 0.99  # the map has both
    noise = np.diag([0.015, 0.003, 0.003])[None] ** 2
    pose = PosePrior(np.zeros(3), np.zeros(1), np.zeros((0, 6, 6)))
    (index,) = match(pools, located, spot, noise, pose, DISTRIBUTION).planes
    assert abs(pools.planes["normal"][index, 0]) > 0.99


def test_a_scan_line_on_a_wall_is_no_distribution_though_a_thin_pole_is():
    rng = np.random.default_rng(0)
    along, noise = rng.uniform(-2, 2, (600, 1)), rng.normal(0, NOISE, (600, 3))
    assert statuses((20, 0, 0.4) + along * (0, 1, 0) + noise).max() < DISTRIBUTION
    assert np.mean(statuses((20, 0, 0.4) + along * (0, 0, 1) + noise) == DISTRIBUTION) > 0.7


@pytest.mark.parametrize("seed", SEEDS)
def test_rain_seldom_makes_distributions(seed):
    drops = np.random.default_rng(seed).uniform(
        (20.145, -3.855, -3.855), (28.145, 4.145, 4.145), (4600, 3)
    )
    assert np.mean(statuses(drops) == DISTRIBUTION) < 0.02
