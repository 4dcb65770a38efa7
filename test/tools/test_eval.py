import re

import numpy as np
import pytest
from aids import geodetic
from evo.core import metrics, sync
from evo.tools import file_interface
from runs import KITTI_DAY, SHARED, mvlivo, needs_kitti
from scipy.spatial.transform import Rotation

from mvlivo import Config, MvlivoError, load_config
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.trajectories import PoseSeries, read_poses
from mvlivo.sim.motion import Walk
from mvlivo.tools.evaluation import evaluate, read_truth

TRUTHS = SHARED / "data/ground_truth"
needs_truths = pytest.mark.skipif(
    not TRUTHS.is_dir(), reason="the real ground-truth files are absent"
)
TURN = Rotation.from_rotvec([0.3, -0.5, 1.0])


def table(times, rotations, positions):
    return np.column_stack([times, positions, rotations.as_quat()])


def walked(rate, noise=0.0, turn=None, shift=0.0):
    rng, times, turn = (
        np.random.default_rng(0),
        np.arange(30 * rate) / rate,
        turn or Rotation.identity(),
    )
    rotations, positions = Walk().poses(times)
    rotations = turn * rotations * Rotation.from_rotvec(rng.normal(0, noise / 5, positions.shape))
    return table(
        times + 1.7e9,
        rotations,
        turn.apply(positions + rng.normal(0, noise, positions.shape)) + shift,
    )


def saved(path, rows):
    np.savetxt(path, rows, fmt="%.9f")
    return path


def test_ate_and_rpe_agree_with_evo(tmp_path):
    truth, estimate = (
        saved(tmp_path / "truth.tum", walked(50)),
        saved(tmp_path / "own.tum", walked(10, 0.03, TURN, 7)),
    )
    printed = mvlivo("eval", estimate, truth)
    pair = sync.associate_trajectories(
        *map(file_interface.read_tum_trajectory_file, (truth, estimate))
    )
    pair[1].align(pair[0])
    expected = []
    for metric in (
        metrics.APE(metrics.PoseRelation.translation_part),
        metrics.RPE(metrics.PoseRelation.translation_part, 10, all_pairs=True),
        metrics.RPE(metrics.PoseRelation.rotation_angle_deg, 10, all_pairs=True),
    ):
        metric.process_data(pair)
        expected.append(metric.get_statistic(metrics.StatisticsType.rmse))
    assert list(map(float, re.findall(r"(?:ATE|RPE|and) (\d\.\d+)", printed))) == pytest.approx(
        expected, abs=2e-6
    )
    assert (tmp_path / "own_error.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: (
            f"# a comment\nt,x,y,z,qx,qy,qz,qw\n{text.replace(' ', ',')}\n\n,,,,,,,\n".encode()
        ),
        lambda text: text.replace(" ", ", ").encode(),
        lambda text: (
            "qw t x y z qx qy qz note\n" + re.sub(r"(.*) (\S+)\n", r"\2 \1 ok\n", text)
        ).encode(),
        lambda text: text.replace(" ", "\t").encode(),
        lambda text: text.replace(" ", ";").replace(".", ",").encode(),
        lambda text: re.sub(r"\S+", lambda cell: f"{float(cell[0]):.17e}", text).encode(),
        lambda text: "".join(text.splitlines(True)[::-1]).encode(),
    ],
)
def test_ground_truth_as_people_save_it(tmp_path, save):
    path = saved(tmp_path / "truth.txt", walked(2))
    expected = read_poses(path)
    path.write_bytes(save(path.read_text()))
    assert all(np.array_equal(a, b) for a, b in zip(read_poses(path), expected, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no poses"),
        ("1 2 3 4\n2 3 x 4\n", "Line 2"),
        ("1 2 3 4\n2 3\n", "Line 2"),
        ("1.5 2 3 4 5\n", "5 columns"),
    ],
)
def test_bad_ground_truth_is_named(tmp_path, text, message):
    (tmp_path / "truth.txt").write_text(text)
    with pytest.raises(MvlivoError, match=message):
        read_poses(tmp_path / "truth.txt")


def test_ecef_positions_with_attitudes_in_other_axes(tmp_path):
    truth = walked(100, turn=TURN, shift=[-2853538.0, 4667420.0, 3268262.0])
    truth[:, 4:] = walked(100)[:, 4:]
    printed = mvlivo(
        "eval", saved(tmp_path / "own.tum", walked(10)), saved(tmp_path / "truth.txt", truth)
    )
    assert (
        "ATE 0.000000" in printed
        and "RPE 0.000000 m RMSE over 1 s, from positions alone" in printed
    )


def test_times_that_do_not_overlap_are_shown(tmp_path):
    late = walked(10) + [500, *[0] * 7]
    assert "1700000500.000" in mvlivo(
        "eval", saved(tmp_path / "a", late), saved(tmp_path / "b", walked(10)), status=2
    )


def following(truth, lever_arm):
    """A turning body whose point at `lever_arm` follows the truth, in another frame."""
    times = np.arange(truth.times[0], truth.times[-1], 0.1)
    rotations = Rotation.from_rotvec(np.outer(np.sin(times / 5), [0.2, 0.1, 2]))
    positions = np.column_stack([np.interp(times, truth.times, axis) for axis in truth.positions.T])
    return PoseSeries(
        times, TURN.apply(positions - rotations.apply(lever_arm)), (TURN * rotations).as_quat()
    )


@needs_truths
def test_ntu_viral_with_its_lever_arm():
    truth, protocol = read_poses(TRUTHS / "ntu_viral_eee_03.csv"), load_config("ntu_viral").eval
    assert truth.times[0] == pytest.approx(1609060363.469352, abs=1e-6)
    estimate = following(truth, [-0.293656, -0.012288, -0.273095])
    assert rms(evaluate(estimate, truth, protocol, 1.0).errors) < 0.002
    assert rms(evaluate(estimate, truth, Config().eval, 1.0).errors) > 0.1


@needs_truths
def test_m2dgr_with_zero_quaternions_and_its_prism():
    truth = read_poses(TRUTHS / "m2dgr_hall_03.txt")
    result = evaluate(
        following(truth, [0.0588, 0.001, 0.8631]), truth, load_config("m2dgr").eval, 1.0
    )
    assert truth.quaternions_xyzw is None and result.relative_angles is None
    assert len(result.errors) > 0.99 * len(truth.times) and rms(result.errors) < 0.01


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{s}{n:09},{x},2,3,0.8,0,0.6,0" + ",0" * 9),
        ("sec,nsec,x,y,z,qx,qy,qz,qw", "{s},{n},{x},2,3,0,0.6,0,0.8"),
        (",t,x,y,z,qx,qy,qz,qw", "{x},{s}.{n:09},{x},2,3,0,0.6,0,0.8"),
    ],
    ids=["EuRoC", "two stamps", "pandas"],
)
def test_other_programs_tables(tmp_path, header, line):
    lines = [line.format(s=1_700_000_000 + k, n=250_000_000, x=k) for k in range(4)]
    (tmp_path / "truth.csv").write_text("\n".join([header, *lines]))
    times, positions, quaternions = read_poses(tmp_path / "truth.csv")
    assert np.allclose(times - 1.7e9, np.arange(4) + 0.25) and np.allclose(positions[3], (3, 2, 3))
    assert np.allclose(quaternions, (0, 0.6, 0, 0.8))


@needs_kitti
def test_a_kitti_drive_is_its_own_ground_truth():
    truth = read_truth(KITTI_DAY / "2011_09_26_drive_0001_sync")
    assert np.linalg.norm(np.diff(truth.positions, axis=0), axis=1).sum() == pytest.approx(
        107, abs=1
    )


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("x,y,z,time_s", [1, 2, 3, 0]),
        ("time,pos_x,pos_y,pos_z,quat_w,quat_x,quat_y,quat_z", [0, 1, 2, 3, 7, 4, 5, 6]),
    ],
)
def test_a_header_is_read_by_its_names(tmp_path, header, columns):
    table = np.array([[k, k, 2 * k, 3, 0, 0, 0.6, 0.8] for k in range(5)])
    np.savetxt(tmp_path / "truth.csv", table[:, columns], delimiter=",", header=header, comments="")
    truth = read_truth(tmp_path / "truth.csv")
    assert np.array_equal(np.column_stack(truth[:2]), table[:, :4])
    assert len(columns) == 4 or np.array_equal(truth.quaternions_xyzw, table[:, 4:])


@pytest.mark.parametrize(("header", "end"), [("x,y,z,time,note", ","), ("x,y,z,time\nm,m,m,s", "")])
def test_an_empty_last_column_or_a_row_of_units_does_not_hide_the_header(tmp_path, header, end):
    rows = "".join(f"{k},5,6,{10 + k}{end}\n" for k in range(3))
    (tmp_path / "truth.csv").write_text(f"{header}\n{rows}")
    truth = read_truth(tmp_path / "truth.csv")
    assert truth.times.tolist() == [10, 11, 12] and truth.positions[2].tolist() == [2, 5, 6]


def test_latitude_and_longitude_become_metres(tmp_path):
    enu = np.arange(5)[:, None] * (10.0, 5, 1)
    table = np.column_stack([np.arange(5), geodetic(enu)])
    np.savetxt(tmp_path / "truth.csv", table, delimiter=",", header="time,latitude,longitude,alt")
    steps = np.diff(read_truth(tmp_path / "truth.csv").positions, axis=0)
    assert np.linalg.norm(steps, axis=1) == pytest.approx(126**0.5, abs=1e-3)


@pytest.mark.parametrize("header", ["time,x,y,yaw", "# time x y yaw", "when,a,b,c"])
def test_a_header_that_is_not_known_is_refused(tmp_path, header):
    (tmp_path / "truth.csv").write_text(f"{header}\n0,0,0,0\n1,1,0,0\n2,2,0,0\n")
    with pytest.raises(MvlivoError, match="does not give a time and three coordinates"):
        read_truth(tmp_path / "truth.csv")


@pytest.mark.parametrize("truth_rate", [7, 23])
def test_evos_protocol_pairs_as_evo_does(tmp_path, truth_rate):
    files = saved(tmp_path / "a", walked(truth_rate)), saved(tmp_path / "b", walked(10, 0.03, TURN))
    pair = sync.associate_trajectories(*map(file_interface.read_tum_trajectory_file, files))
    pair[1].align(pair[0])
    expected = rms(np.linalg.norm(pair[0].positions_xyz - pair[1].positions_xyz, axis=1))
    printed = mvlivo("eval", *files[::-1], "-c", "ntu_viral", "--protocol", "m2dgr")
    assert f"ATE {expected:.6f}" in printed and f"Paired {pair[0].num_poses} poses" in printed
    assert "M2DGR's own" in printed and "Warning" not in printed


def test_a_truth_that_jumps_or_covers_little_is_told(tmp_path):
    truth = walked(20)
    truth[100:140, 1] += 81
    printed = mvlivo("eval", saved(tmp_path / "a", walked(10)), saved(tmp_path / "b", truth[:200]))
    assert "jumps 2 times, by up to 81.0 m, between 5 and 7 s" in printed
    assert "covers only 33% of the run" in printed
