"""`mvlivo export` and `mvlivo view`. Other programs' readers judge each file."""

import json
import os
import resource
import shutil
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import cv2  # before pycolmap, which would give it a zlib that corrupts the heap
import laspy
import numpy as np
import open3d
import plyfile
import pycolmap
import pytest
from bags import Recorder, write_bag
from evo.tools import file_interface
from PIL import ImageGrab
from poses import assert_near
from runs import KITTI_DAY, Walked, command, mvlivo, mvlivo_process, needs_kitti, read_ply
from scipy.spatial import KDTree

from mvlivo import MvlivoError, load_config
from mvlivo.cli.export import Options, export_result
from mvlivo.config.files import to_yaml
from mvlivo.geometry import se3
from mvlivo.measurements import Image
from mvlivo.results.export.result import Result
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import cast

DELAY_NS = 40_000_000  # from an image's stamp to its exposure


@dataclass
class Run:
    walked: Walked
    bag: Path
    folder: Path

    def truth(self, stamps_ns, T_carrier_frame):
        T_imu_frame = se3.inverse(self.walked.rig.T_carrier_imu) @ T_carrier_frame
        return self.walked.simulation.true_poses(np.asarray(stamps_ns)) @ T_imu_frame

    def T_truth_map(self, folder, T_carrier_own):
        """From the last pose of trajectory.tum, so no export has a say in it."""
        path = file_interface.read_tum_trajectory_file(folder / "trajectory.tum")
        return self.truth(nanoseconds(path), T_carrier_own)[-1] @ se3.inverse(path.poses_se3[-1])

    def in_truth(self, points):
        return se3.apply(self.T_truth_map(self.folder, self.walked.rig.T_carrier_imu), points)

    def heights(self, points):
        """The signed distance from the simulator's nearest surface, for points in its frame."""
        distances = []
        for box in self.walked.simulation.boxes:
            cosine, sine = box["heading"]
            local = (points - box["centre"]) @ [[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]
            beyond = np.abs(local) - box["half"]
            distances.append(np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(1).clip(max=0))
        return np.min(distances, 0)


def nanoseconds(path):
    return np.round(path.timestamps * 1e9).astype(np.int64)


def export(folder, form, *inputs, output=None, frame=None, resolution=None, image_step=None):
    export_result(folder, form, Options(inputs, frame, resolution, image_step), output)


def reconfigure(folder, values):
    (folder / "config.yaml").write_text(to_yaml(load_config(folder / "config.yaml", values)))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("export")
    walked = Walked.record(Simulation(2, Rig(camera_delay=DELAY_NS / 1e9)), 6.0)
    bag = write_bag(home / "walk.bag", Recorder(walked.rig).record(walked.events))
    mvlivo("run", bag, "-o", home / "out", "-s", f"camera.time_offset_s={DELAY_NS / 1e9}")
    # From here on, only calibration.json has the camera right.
    wrong = {"T_imu_camera": np.eye(4), "K": (250, 250, 150, 130), "time_offset_s": 0.0}
    reconfigure(home / "out", {f"camera.{key}": value for key, value in wrong.items()})
    return Run(walked, bag, home / "out")


@pytest.fixture(scope="module")
def lidar_only(run):
    mvlivo("run", run.bag, "-o", run.folder.with_name("lo"), "--mode", "lo", "--duration", 3)
    return run.folder.with_name("lo")


@pytest.fixture
def folder(run, tmp_path):
    return shutil.copytree(run.folder, tmp_path / "a result")


def test_pcd(run, folder):
    assert "Wrote" in mvlivo("export", folder, "PCD")
    cloud, saved = open3d.io.read_point_cloud(folder / "map.pcd"), read_ply(folder / "map.ply")
    assert np.array_equal(cloud.points, saved["position"])
    assert np.allclose(255 * np.asarray(cloud.colors), saved["colour"]) and saved["colour"].any()
    assert np.percentile(np.abs(run.heights(run.in_truth(np.asarray(cloud.points)))), 95) < 0.05


@pytest.mark.parametrize("form", ["las", "laz"])
def test_las(folder, form):
    export(folder, form)
    las, saved = laspy.read(folder / f"map.{form}"), read_ply(folder / "map.ply")
    assert las.header.are_points_compressed == (form == "laz")
    assert np.abs(las.xyz - saved["position"]).max() < 0.00051
    assert np.array_equal(np.c_[las.red, las.green, las.blue] >> 8, saved["colour"])
    assert np.allclose([las.header.mins, las.header.maxs], [las.xyz.min(0), las.xyz.max(0)])


def test_the_mesh_lies_on_the_world_faces_outwards_and_has_its_paint(run, folder):
    export(folder, "mesh")
    mesh = open3d.io.read_triangle_mesh(folder / "mesh.ply").compute_vertex_normals()
    chosen = np.random.default_rng(0).choice(len(mesh.vertices), 20_000)
    vertices, normals, colours = (
        np.asarray(column)[chosen]
        for column in (mesh.vertices, mesh.vertex_normals, mesh.vertex_colors)
    )
    spots, outside = run.in_truth(vertices), run.in_truth(vertices + 0.2 * normals)
    assert np.percentile(np.abs(run.heights(spots)), 90) < 0.04
    assert np.mean(run.heights(outside) > 0.1) > 0.93
    points = read_ply(folder / "map.ply")["position"][::20]
    assert np.mean(KDTree(mesh.vertices).query(points)[0] < 0.15) > 0.95

    ranges, paint = cast(run.walked.simulation.boxes, outside, (spots - outside) / 0.2, 0.01)
    seen = (np.round(255 * colours) != 128).any(1) & (ranges < 0.3)
    assert seen.mean() > 0.1 and colours.any(1).all()
    assert np.corrcoef(colours[seen].ravel(), paint[seen].ravel())[0, 1] > 0.7


@pytest.mark.parametrize("frame", ["imu", "lidar", "camera", "base", "/optical"])
@pytest.mark.parametrize("mode", ["livo", "lo"])
def test_poses_of_each_frame(run, lidar_only, tmp_path, mode, frame):
    rig, folder = run.walked.rig, lidar_only if mode == "lo" else run.folder
    mounts = {"imu": rig.T_carrier_imu, "lidar": rig.T_carrier_lidar, "base": np.eye(4)}
    is_known = frame in (["lidar"] if mode == "lo" else ["imu", "lidar", "camera"])
    if not is_known:
        with pytest.raises(MvlivoError, match="name a bag whose /tf_static"):
            export(folder, "tum", output=tmp_path / "tum", frame=frame)
    for form in ("tum", "kitti"):
        export(folder, form, *[run.bag] * (not is_known), output=tmp_path / form, frame=frame)
    tum = file_interface.read_tum_trajectory_file(tmp_path / "tum")
    kitti = file_interface.read_kitti_poses_file(tmp_path / "kitti")
    assert np.array_equal(tum.timestamps, np.loadtxt(folder / "trajectory.tum")[:, 0])
    assert kitti.check()[0] and np.allclose(kitti.poses_se3, tum.poses_se3, atol=1e-5)
    T_truth_map = run.T_truth_map(folder, mounts["lidar" if mode == "lo" else "imu"])
    truth = run.truth(nanoseconds(tum), mounts.get(frame, rig.T_carrier_camera))
    assert_near(T_truth_map @ kitti.poses_se3, truth, *((0.1, 2) if mode == "lo" else (0.03, 0.3)))


def test_the_default_frame_and_the_configured_base(run, folder):
    export(folder, "tum")
    assert np.allclose(*(np.loadtxt(folder / name) for name in ("poses.tum", "trajectory.tum")))
    reconfigure(folder, {"ros.base_frame": "lidar"})
    for frame in ("base", "lidar"):
        export(folder, "kitti", run.bag, frame=frame)
    base, lidar = (np.loadtxt(folder / f"poses_{frame}.txt") for frame in ("base", "lidar"))
    assert np.allclose(base, lidar, atol=1e-5)
    with pytest.raises(MvlivoError, match="no sensor to 'mast'.*has the root 'base'"):
        export(folder, "tum", run.bag, frame="mast")
    untied = Recorder(run.walked.rig, tf=False).record(run.walked.until(0.5))
    with pytest.raises(MvlivoError, match="has no /tf_static"):
        export(folder, "tum", write_bag(folder.parent / "untied.bag", untied), frame="base")


def test_colmap_images_are_what_a_pinhole_sees_from_their_poses(run, folder):
    reconfigure(folder, {"camera.mask_file": "gone.png"})  # only the run needed it
    mvlivo("export", folder, "colmap", run.bag)
    model = pycolmap.Reconstruction(folder / "colmap/sparse/0")
    (camera,) = model.cameras.values()
    assert camera.model.name == "PINHOLE" and camera.width * camera.height > 0.9 * 320 * 240
    assert list(2 * camera.params[2:]) == [camera.width, camera.height]
    images = sorted(model.images.values(), key=lambda image: image.name)
    assert 15 < len(images) < 60
    assert [image.name for image in images] == names(folder / "colmap/images")

    rig = run.walked.rig
    poses = run.T_truth_map(folder, rig.T_carrier_imu) @ [
        np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]]) for image in images
    ]
    exposures_ns = [int(Path(image.name).stem) + DELAY_NS for image in images]
    assert_near(poses, run.truth(exposures_ns, rig.T_carrier_camera), 0.03, 0.3)

    centres = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height))) + 0.5
    rays = np.pad(camera.cam_from_img(centres.reshape(-1, 2)), ((0, 0), (0, 1)), constant_values=1)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    for image, T in list(zip(images, poses, strict=True))[::5]:
        light = cast(run.walked.simulation.boxes, T[None, :3, 3].copy(), rays @ T[:3, :3].T, 0.005)
        saved = cv2.imread(str(folder / "colmap/images" / image.name))[..., ::-1]
        assert np.corrcoef(saved.ravel(), light[1].ravel())[0, 1] > 0.97

    cloud = read_ply(folder / "map.ply")
    cloud, points = cloud[cloud["colour"].any(1)], [p for _, p in sorted(model.points3D.items())]
    assert np.array_equal([point.xyz for point in points], cloud["position"])
    assert np.array_equal([point.color for point in points], cloud["colour"])
    model.update_point_3d_errors()
    assert model.compute_mean_track_length() > 2 and model.compute_mean_reprojection_error() < 0.01


def test_colmap_leaves_out_bad_images_and_refuses_a_recording_of_another_time(run, folder, caplog):
    def bag(name, events):
        return write_bag(folder.parent / name, Recorder(run.walked.rig).record(events))

    events = run.walked.until(2.0)
    images = [k for k, (_, item) in enumerate(events) if isinstance(item, Image)]
    frozen = events[images[4]][1].pixels
    for k, pixels in zip(images[5:8], (frozen, 0 * frozen, frozen[:100]), strict=True):
        events[k] = events[k][0], events[k][1]._replace(pixels=pixels)
    export(folder, "colmap", bag("spoiled.bag", events), image_step=0)
    # The first image comes before the first pose, or with it.
    good = {f"{events[k][1].stamp_ns}.jpg" for k in images[1:5] + images[8:]}
    assert set(names(folder / "colmap/images")) - {f"{events[images[0]][1].stamp_ns}.jpg"} == good
    assert "Left out an image" in caplog.text

    later = [(t + 60, item._replace(stamp_ns=item.stamp_ns + 60 * 10**9)) for t, item in events]
    with pytest.raises(MvlivoError, match="Name the recording that the result was made from"):
        export(folder, "colmap", bag("later.bag", later), output=folder / "other")


@needs_kitti
def test_on_a_real_drive_the_points_have_the_colours_of_the_pixels_they_fall_on(tmp_path):
    drive = KITTI_DAY / "2011_09_26_drive_0009_sync"
    mvlivo("run", drive, "-o", tmp_path, "--duration", 1.5)
    export(tmp_path, "colmap", drive)
    model = pycolmap.Reconstruction(tmp_path / "colmap/sparse/0")
    image, points = model.images[len(model.images) // 2], list(model.points3D.values())[::5]
    pixels = image.camera.img_from_cam(image.cam_from_world() * np.array([p.xyz for p in points]))
    inside = ((pixels > 0) & (pixels < (image.camera.width - 8, image.camera.height))).all(1)
    x, y = pixels[inside].astype(int).T
    saved = cv2.imread(str(tmp_path / "colmap/images" / image.name))[..., ::-1]
    colours = np.array([point.color for point in points])[inside].ravel()
    aligned, shifted = (np.corrcoef(saved[y, x + k].ravel(), colours)[0, 1] for k in (0, 8))
    assert aligned > 0.8 and aligned > shifted + 0.03


@pytest.mark.parametrize(("text", "order"), [(True, "="), (False, ">")])
def test_a_map_that_an_editor_saved_reads_the_same(folder, text, order):
    saved = read_ply(folder / "map.ply")[::200]
    fields = [*((name, "f8") for name in ("x", "y", "z", "nx")), ("label", "i2")]
    table = np.zeros(len(saved), fields + [(name, "u1") for name in ("red", "green", "blue")])
    table["x"], table["y"], table["z"] = saved["position"].T
    table["red"], table["green"], table["blue"] = saved["colour"].T
    elements = [("vertex", table), ("camera", np.zeros(1, [("focal", "f4")]))]
    described = [plyfile.PlyElement.describe(rows, name) for name, rows in elements]
    plyfile.PlyData(described, text, order, ["cropped"]).write(folder / "map.ply")
    points, colours, _ = Result(folder).cloud
    assert np.array_equal(points, saved["position"]) and np.array_equal(colours, saved["colour"])


def spoil(name, change):
    return lambda folder: (folder / name).write_bytes(change((folder / name).read_bytes()))


def newer(data):
    return json.dumps(json.loads(data) | {"format_version": 2}).encode()


@pytest.mark.parametrize(
    ("damage", "form", "options", "message"),
    [
        (spoil("map.ply", lambda data: data[:9999]), "pcd", {}, "ends before the last"),
        (spoil("map.ply", lambda data: data[300:]), "laz", {}, "no PLY header"),
        (spoil("map.ply", lambda data: data.replace(b"float x", b"odd x")), "las", {}, "odd"),
        (spoil("calibration.json", lambda data: data[:99]), "tum", {}, "json is damaged"),
        (spoil("calibration.json", newer), "kitti", {}, "Upgrade mvlivo"),
        (lambda folder: (folder / "trajectory.tum").unlink(), "mesh", {}, "no trajectory.tum"),
        (lambda folder: (folder / "map.pcd").write_text("mine"), "pcd", {}, "is left alone"),
        (lambda folder: (folder / "colmap").mkdir(), "colmap", {}, "is left alone"),
        (lambda folder: reconfigure(folder, {"mode": "lio"}), "colmap", {}, "in mode livo"),
        (names, "colmap", {}, "name its recording too"),
        (names, "mesh", {"resolution": 0.0}, "at least 0.1"),
        (names, "mesh", {"resolution": 500.0}, "no surface"),
        (names, "mesh", {"output": Path("mesh.obj")}, "End its name in .ply"),
        (names, "las", {"frame": "lidar"}, "--frame is for tum, kitti"),
    ],
)
def test_a_fault_is_named_and_changes_nothing(folder, damage, form, options, message):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.iterdir()}

    damage(folder)
    before = contents()
    with pytest.raises(MvlivoError, match=message):
        export(folder, form, **options)
    assert contents() == before


def test_a_full_disk_leaves_nothing_behind(folder):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    before = names(folder)
    assert "Cannot write" in mvlivo_process("export", folder, "laz", status=2, preexec_fn=limit)
    assert names(folder) == before


def test_sigterm_leaves_nothing_behind(folder):
    before = names(folder)
    process = subprocess.Popen(command("export", folder, "mesh"))
    while names(folder) == before and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.05)
    process.send_signal(signal.SIGTERM)
    assert process.wait(120) != 0 and names(folder) == before


def test_the_viewer_says_what_to_do_without_a_display_or_open3d(run, tmp_path):
    bare = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    printed = mvlivo_process("view", run.folder, status=2, env=bare)
    assert "There is no display" in printed and str(run.folder / "report.html") in printed
    (tmp_path / "open3d.py").write_text("raise ImportError('libusb-1.0.so.0: no such file')")
    printed = mvlivo_process(
        "view", run.folder, status=2, env=bare | {"DISPLAY": "unused"}, cwd=tmp_path
    )
    assert "'.[viz]'" in printed and "apt install" in printed


@pytest.fixture
def display():
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("Xvfb and xdotool are not installed")
    arguments = ["Xvfb", "-displayfd", "1", "-screen", "0", "1330x850x24", "-nolisten", "tcp"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


def test_the_viewer_shows_the_map_and_the_path_and_obeys_its_keys(run, display):
    environment = os.environ | {"DISPLAY": display}

    def wait_for(condition):
        deadline = time.monotonic() + 180
        while True:
            red, green, blue = np.asarray(ImageGrab.grab(xdisplay=display), np.int16).T
            path = np.count_nonzero((red > 250) & (green < 100))
            painted = np.count_nonzero(red > blue + 10) - path
            slate = np.count_nonzero((red > 45) & (blue > red + 15))
            if condition(path, painted, slate):
                return slate
            assert viewer.poll() is None and time.monotonic() < deadline, (path, painted, slate)
            time.sleep(0.5)

    def press(key):
        subprocess.run(["xdotool", "mousemove", "600", "400", "key", key], env=environment)

    viewer = subprocess.Popen(command("view", run.folder), env=environment)
    try:
        whole = wait_for(lambda path, painted, slate: path > 30 and min(painted, slate) > 5000)
        press("t")
        topless = wait_for(lambda path, painted, slate: whole / 5 < slate < 0.95 * whole)
        press("u")
        wait_for(lambda path, painted, slate: painted > 2000 and slate < topless / 3)
        press("t")
        press("u")
        wait_for(lambda path, painted, slate: slate > 0.99 * whole)
        press("q")
        assert viewer.wait(60) == 0
    finally:
        viewer.kill()
