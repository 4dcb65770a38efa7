import cv2
import numpy as np
import pytest
from numerics import SEEDS, finite_differences, random_rotation
from scipy.spatial.transform import Rotation

from mvlivo.geometry import camera, so3, vectors, voxel_table

K = np.array([400.0, 410, 320, 240])
LENSES = [
    ("plumb_bob", [-0.28, 0.07, 0.002, -0.001, 0.01]),
    ("rational_polynomial", [0.5, -0.1, 0.001, 0.002, 0.01, 0.8, -0.05, 0.02]),
    ("equidistant", [-0.037, -0.009, 0.009, -0.004]),
]
FISHEYES = [
    ("equidistant", [0.0035, 0.0007, -0.002, 0.0002]),
    ("omni", [-0.06, 0.2, 0.0004, -0.0003, 1.8]),
    ("omni", [-0.1, 0.01, 0.0, 0.0, 0.95]),
    ("double_sphere", [-0.17, 0.59]),
]


@pytest.mark.parametrize("angle", [0, 1e-10, 1e-5, 0.3, 2.0, 2.8, np.pi - 1e-7])
def test_rotations_agree_with_scipy(angle):
    for axis in Rotation.from_quat(np.random.default_rng(0).normal(size=(20, 4))).apply([1, 0, 0]):
        vector, R = angle * axis, Rotation.from_rotvec(angle * axis).as_matrix()
        assert np.allclose(so3.exp(vector), R, atol=1e-12)
        assert np.allclose(so3.log(R), vector, atol=1e-8)
        assert np.allclose(vectors.rotate(tuple(vector), (1.0, 2.0, 3.0)), R @ [1, 2, 3])
        assert np.allclose(Rotation.from_quat(so3.to_quaternion_xyzw(R)).as_matrix(), R)
        assert np.allclose(so3.from_quaternion_xyzw(Rotation.from_matrix(R).as_quat()), R)


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.3, -2, 0.5)])
def test_levelling_carries_up_to_z(up):
    assert np.allclose(so3.from_roll_pitch(np.array(up)) @ up, [0, 0, np.linalg.norm(up)])


@pytest.mark.parametrize(
    "values", [(1e-4, 1, 3), (0, 2, 2), (1, 1, 1), (0, 0, 5), (0, 0, 0), (1e-9, 1e-6, 1e-5)]
)
def test_principal_axes(values):
    rng = np.random.default_rng(0)
    for R in [np.eye(3), *(random_rotation(rng) for _ in range(50))]:
        matrix = R @ np.diag(values) @ R.T
        found, *axes = vectors.principal_axes(matrix)
        assert np.allclose(found, values, atol=1e-7 * max(values))
        assert np.allclose(np.array(axes) @ np.array(axes).T, np.eye(3))
        assert np.allclose(
            np.array(axes).T @ np.diag(found) @ axes, matrix, atol=1e-6 * max(values)
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_voxel_table_acts_as_a_dict(seed):
    points = np.random.default_rng(seed).normal(0, 3, (5000, 3)) + 5000 * seed
    table, expected = voxel_table.new_table(len(points)), {}
    indices, count = voxel_table.claim_all(table, voxel_table.cell_keys(points, 0.5, 0.0, 1), 0)
    assert list(indices) == [
        expected.setdefault(tuple(cell), len(expected)) for cell in points // 0.5
    ]
    assert count == len(expected)
    cells, count = voxel_table.cells_of(points, 0.5)
    assert (cells == indices).all() and count == len(expected)
    assert (
        voxel_table.find_all(table, voxel_table.cell_keys(points, 0.5, 0.0, 1)) == indices
    ).all()
    assert (
        voxel_table.find_all(table, voxel_table.cell_keys(points, 0.5, 0.0, 2))
        == voxel_table.ABSENT
    ).all()


@pytest.mark.parametrize(("model", "distortion"), LENSES)
def test_lenses_agree_with_opencv_and_invert(model, distortion):
    lens = camera.make_lens(model, distortion, 640, 480)
    points = np.random.default_rng(0).uniform([-1.5, -1.2, 2], [1.5, 1.2, 4], (100, 3))
    matrix = np.array([[K[0], 0, K[2]], [0, K[1], K[3]], [0, 0, 1]])
    reference = cv2.fisheye if model == "equidistant" else cv2
    expected = reference.projectPoints(
        points[None], np.zeros(3), np.zeros(3), matrix, np.array(distortion)
    )[0]
    pixels = np.array([camera.project(lens, K, tuple(point)) for point in points])
    assert np.allclose(pixels, expected.reshape(-1, 2))
    depths = [[camera.depth_of(lens, tuple(point))] for point in points]
    assert np.allclose(camera.unproject(lens, K, pixels), points / depths)


def by_the_papers(model, distortion, point):
    """Kannala and Brandt's, Mei and Rives's, and Usenko et al.'s, at a focal length of 1."""
    (x, y, z), aside, first = point, np.hypot(*point[:2]), np.linalg.norm(point)
    if model == "equidistant":
        angle = np.arctan2(aside, z)
        return point[:2] / aside * angle * np.polyval([*distortion[::-1], 1], angle**2)
    if model == "omni":
        flat = np.array([[x, y, z + distortion[4] * first]])
        zero, lens = np.zeros(3), np.array(distortion[:4])
        return cv2.projectPoints(flat, zero, zero, np.eye(3), lens)[0].ravel()
    xi, alpha = distortion
    return point[:2] / (alpha * np.hypot(aside, xi * first + z) + (1 - alpha) * (xi * first + z))


def points_within(degrees, count):
    rng = np.random.default_rng(0)
    angles, around = np.radians(np.linspace(1e-7, degrees, count)), rng.uniform(0, 7, count)
    rays = np.sin(angles) * np.cos(around), np.sin(angles) * np.sin(around), np.cos(angles)
    return np.transpose(rays * rng.uniform(1, 20, count))


@pytest.mark.parametrize(("model", "distortion"), FISHEYES)
def test_fisheyes_see_behind_themselves_and_invert(model, distortion):
    lens, points = camera.make_lens(model, distortion, 640, 480), points_within(108, 200)
    pixels = np.array([camera.project(lens, K, tuple(point)) for point in points])
    expected = np.array([by_the_papers(model, distortion, point) for point in points])
    assert np.allclose(pixels, expected * K[:2] + K[2:])
    rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    assert np.allclose(camera.unproject(lens, K, pixels), rays, atol=1e-7)
    step = np.subtract(camera.project(lens, K, (1e-4, 1e-4, 1.0)), K[2:]) / 1e-4
    assert np.allclose(camera.focal_lengths(lens, K), step, rtol=1e-4)


@pytest.mark.parametrize(("model", "distortion"), FISHEYES)
def test_no_two_rays_of_a_fisheye_share_a_pixel(model, distortion):
    lens, points = camera.make_lens(model, distortion, 640, 480), points_within(180, 500)
    pixels = np.array([camera.project(lens, K, tuple(point)) for point in points])
    seen = np.isfinite(pixels[:, 0])
    rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    assert not seen[-50:].any()
    assert np.allclose(camera.unproject(lens, K, pixels[seen]), rays[seen], atol=1e-6)
    assert np.isnan(camera.unproject(lens, K, np.array([[1e5, 1e5]]))).all()


@pytest.mark.parametrize(("model", "distortion"), LENSES[:2] + FISHEYES)
def test_projection_jacobian(model, distortion):
    lens = camera.make_lens(model, distortion, 640, 480)
    for point in [np.array([0, 0, 2.0]), *points_within(108 if lens.is_fisheye else 45, 20)]:
        numeric = finite_differences(
            lambda d, point=point: np.array(camera.project(lens, K, tuple(point + d))), 3
        )
        assert np.allclose(camera.projection_jacobian(lens, K, tuple(point)), numeric, atol=1e-4)


@pytest.mark.parametrize(("model", "distortion"), LENSES)
def test_distortion_jacobian(model, distortion):
    lens = camera.make_lens(model, distortion, 640, 480)
    for spot in [np.zeros(2), *np.random.default_rng(0).uniform(-0.8, 0.8, (10, 2))]:
        xx, xy, yy = camera.distortion_jacobian(lens, *spot)
        numeric = finite_differences(
            lambda d, spot=spot: np.array(camera.distort(lens, *spot + d)), 2
        )
        assert np.allclose([[xx, xy], [xy, yy]], numeric, atol=1e-7)


def test_nothing_projects_from_behind_or_past_the_fold():
    lens = camera.make_lens("plumb_bob", [0.148, -0.2178, 0, 0], 640, 480)
    assert abs(camera.distort(lens, 1.55, 0.0)[0]) < 0.5  # this ray would land inside the image
    assert np.isnan(camera.project(lens, K, (1.55, 0.0, 1.0))).all()
    assert np.isnan(camera.project(lens, K, (0.0, 0.0, -3.0))).all()
    assert np.isfinite(camera.project(lens, K, (0.8, 0.0, 1.0))).all()
