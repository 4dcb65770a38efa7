"""Three cameras that differ in lens, size, rate and brightness, and that fail in turn."""

import json

import numpy as np
import pycolmap
import pytest
from bags import Recorder, write_bag
from PIL import Image as Pillow
from runs import Walked, mvlivo, run_bag, run_events, seconds

from mvlivo import Config, Image, MvlivoError, Odometry, Result, load_config
from mvlivo.geometry import se3, so3
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import cast, corridor
from mvlivo.slam.loops.places import poses_agree

TOPICS = {f"camera{k}.topic": f"/camera{k}/image" for k in (2, 3)}
OPTIONS = [word for key, topic in TOPICS.items() for word in ("-s", f"{key}={topic}")]


def with_cameras(events, *names):
    return [(t, each) for t, each in events if not isinstance(each, Image) or each.camera in names]


@pytest.fixture(scope="module")
def home(three_cameras, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cameras")
    write_bag(folder / "a.bag", Recorder(three_cameras.rig).record(three_cameras.events))
    assert "Warning" not in mvlivo("run", "a.bag", "-o", "out", *OPTIONS, cwd=folder)
    return folder


def test_all_are_calibrated_and_colour_far_more_than_one(three_cameras, home):
    result, true = Result(home / "out"), three_cameras.rig.settings()
    assert three_cameras.ate_of_file(home / "out/trajectory.tum") < 0.003
    document = json.loads((home / "out/calibration.json").read_text())
    assert "K" in document and list(document["cameras"]) == ["camera2", "camera3"]
    assert tuple(document["cameras"]["camera3"]["K"]) == result.config.camera3.K
    for name, camera in result.config.cameras.items():
        T = se3.from_values(camera.T_imu_camera)
        assert poses_agree(T, true[f"{name}.T_imu_camera"], 0.02, 0.2)
    assert "camera4" not in (home / "out/config.yaml").read_text()
    alone = run_events(three_cameras, with_cameras(three_cameras.events, "camera"))
    assert {"camera2_silent", "camera3_silent"} == set(alone.journal.texts)
    share = alone.pipeline.cleaned_map().colours.any(1).mean()
    assert result.cloud.colours.any(1).mean() > max(1.4 * share, 0.8)


@pytest.mark.parametrize("dense", [False, True])
def test_the_map_has_one_brightness(three_cameras, home, dense):
    if dense:
        mvlivo("export", "out", "dense", "a.bag", "--resolution", 0.05, cwd=home)
    result, simulation = Result(home / "out", dense), three_cameras.simulation
    stamps_ns, poses = result.trajectory
    true = simulation.true_poses(stamps_ns[30:31])[0]
    points = se3.apply(true @ se3.inverse(poses[30]), result.cloud.points[::10])
    on_ground = np.abs(points[:, 2]) < 0.03
    points, colours = points[on_ground], result.cloud.colours[::10][on_ground].astype(float)
    above, down = points * (1, 1, 0) + (0, 0, 0.1), np.tile([0, 0, -1.0], (len(points), 1))
    paint, seen = cast(simulation.boxes, above, down, 0.3)[1], colours.any(1)
    assert seen.mean() > 0.8 and np.corrcoef(paint[seen, 0], colours[seen, 0])[0, 1] > 0.5
    offsets = points - true[:3, 3]
    sectors = np.arctan2(offsets[:, 1], offsets[:, 0]) // (np.pi / 3)
    gains = [np.median((colours / paint)[seen & (sectors == k)]) for k in range(-3, 3)]
    assert max(gains) < 1.15 * min(gains)  # the cameras' own differ by 1.67


def test_the_colmap_model_has_a_camera_for_each(home):
    mvlivo("export", "out", "colmap", "a.bag", "-o", "model", cwd=home)
    model = pycolmap.Reconstruction(home / "model/sparse/0")
    assert len(model.cameras) == 3
    for number, camera in model.cameras.items():
        image = [each for each in model.images.values() if each.camera_id == number][-2]
        pixels = np.array(Pillow.open(home / "model/images" / image.name))
        assert pixels.shape[:2] == (camera.height, camera.width)
        points = [model.points3D[each.point3D_id] for each in image.points2D]
        spots = np.array([image.project_point(each.xyz) for each in points]).astype(int)
        seen, known = pixels[spots[:, 1], spots[:, 0], 0], [each.color[0] for each in points]
        assert len(points) > 100 and np.corrcoef(seen, known)[0, 1] > 0.7


def test_a_bag_may_lack_the_first_and_each_has_its_masks(three_cameras, tmp_path):
    recorder, events = Recorder(three_cameras.rig), three_cameras.until(3)
    messages = recorder.record(with_cameras(events, "camera2", "camera3"))
    upper = np.repeat(np.uint8([255, 0]), 50).reshape(10, 10)
    stamps = [each.stamp_ns for _, each in events if getattr(each, "camera", "") == "camera2"]
    messages += [(stamp, recorder.mask(stamp, upper)) for stamp in stamps]
    Pillow.fromarray(upper.T).save(tmp_path / "left.png")
    masks = {"camera2.mask_topic": "/mask", "camera3.mask_file": str(tmp_path / "left.png")}
    bag = write_bag(tmp_path / "a.bag", sorted(messages, key=lambda each: each[0]))
    outcome = run_bag(three_cameras, bag, TOPICS | masks | {"camera.topic": "/gone"})
    assert set(outcome.journal.texts) == {"no_camera"} and outcome.ate < 0.003
    second, third = (
        each.last_frame.tracks for each in outcome.sequencer.estimator.cameras.values()
    )
    assert second["pixel"][:, 1].min() > 100 > second["pixel"][:, 0].min()
    assert third["pixel"][:, 0].min() > 140 > third["pixel"][:, 1].min()


def test_check_names_the_camera_that_is_wrong(three_cameras, home):
    over = three_cameras.rig.settings()["camera2.T_imu_camera"] @ np.diag([-1, -1, 1, 1])
    setting = f"camera2.T_imu_camera={over.tolist()}"
    printed = mvlivo("check", "a.bag", *OPTIONS, "-s", setting, status=2, cwd=home)
    (fault,) = (line for line in printed.splitlines() if line.startswith("Fault"))
    assert "The camera2 does not fit" in fault and "so set camera2.T_imu_camera=" in fault
    assert "The images move as the camera3's extrinsic says" in printed


def test_calibrate_places_a_further_fisheye_from_nothing(three_cameras, tmp_path):
    rig = Rig(camera_rate=0.01, further_cameras=three_cameras.rig.further_cameras[1:])
    lively = Simulation(2, rig, Walk(speed=1.0, sway_deg=(15, 15, 25)))
    true, events = rig.settings(), with_cameras(lively.measurements(8.0), "camera2")
    write_bag(tmp_path / "a.bag", Recorder(rig, tf=False).record(events))
    lidar = f"lidar.T_imu_lidar={true['lidar.T_imu_lidar'].tolist()}"
    mvlivo("calibrate", "a.bag", "-s", lidar, *OPTIONS[:2], cwd=tmp_path)
    ((name, found),) = load_config(tmp_path / "rig.yaml").cameras.items()
    assert name == "camera2" and abs(found.time_offset_s) < 0.005
    assert poses_agree(se3.from_values(found.T_imu_camera), true["camera2.T_imu_camera"], 0.03, 0.3)


def test_the_library_takes_each_cameras_images(three_cameras):
    values = three_cameras.rig.settings()
    values["camera3.T_imu_camera"] @= se3.pose(so3.exp(np.array([0.02, 0, 0])), (0, 0, 0))
    odometry = Odometry(Config().updated(values))
    for _, each in three_cameras.events:
        if isinstance(each, Image):
            odometry.add_image(each.stamp_ns, each.pixels, camera=each.camera)
        else:
            odometry.add_measurement(each)
    odometry.add_mask(0, np.zeros((4, 4)), camera="camera2")
    for name in three_cameras.rig.cameras:
        true = three_cameras.rig.settings()[f"{name}.T_imu_camera"]
        assert poses_agree(odometry.calibration(name).T_imu_camera, true, 0.04, 0.3)
    with pytest.raises(MvlivoError, match="only camera, camera2, camera3"):
        odometry.add_image(0, np.zeros((40, 40), np.uint8), camera="camera4")


def test_they_decode_less_than_twice_what_one_would(three_cameras, monkeypatch):
    monkeypatch.setattr("mvlivo.odometry.vio.tuning.CALIBRATING_IMAGES", 0)
    decoded = []

    def lazy(each):
        return each._replace(pixels=lambda: decoded.append(each) or each.pixels)

    events = [
        (t, lazy(each) if isinstance(each, Image) else each) for t, each in three_cameras.events
    ]
    run_events(three_cameras, events)
    late = [each.camera for each in decoded if seconds(each) > 1.5]
    assert len(late) <= 2 * 4.5 / 0.3 and min(map(late.count, three_cameras.rig.cameras)) >= 4


def test_a_fisheye_holds_the_corridor_while_the_first_camera_is_covered():
    fisheye = Rig(
        size=(280, 280),
        K=(60, 60, 140, 139),
        model="double_sphere",
        distortion=(-0.17, 0.59),
        field_angle=1.85,
        camera_rate=10,
    )
    rig = Rig(
        lidar_reach=10,
        size=(64, 48),
        K=(42, 42, 32, 24),
        brightness=0.01,
        further_cameras=(fisheye.turned(180),),
    )
    walked = Walked.record(Simulation(3, rig, Walk(speed=2.0, radius=None), corridor), 15.0)
    images = []
    outcome = run_events(walked, None, [lambda _, status: images.append(status.last_image)])
    assert set(outcome.journal.texts) == {"image_blank"}  # with no camera, the pose is lost by now
    assert outcome.ate < 0.03 and len(outcome.estimates[-1].weak_directions)
    widest = np.arccos([image.tracks["ray"][:, 2].min() for image in images[10:]])
    assert np.pi / 2 < np.median(widest) and widest.max() < fisheye.field_angle
