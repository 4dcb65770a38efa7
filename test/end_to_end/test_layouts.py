"""The same four seconds in every layout, encoding and storage must give the clean result."""

import sqlite3
from dataclasses import replace

import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import Walked, run_bag, run_events

from mvlivo.geometry.camera import make_lens, project
from mvlivo.measurements import Image, Scan
from mvlivo.sim.simulation import Rig, Simulation, rays_of

OUSTER = "t:u4@20 intensity:f4@16 reflectivity:u2@24 ring:u2@26 ambient:u2@28 range:u4@32"
HESAI = "timestamp:f8@18 intensity:f4@12 ring:u2@16"
XYZI = Layout("intensity:f4@12", 16, unit=None)
LAYOUTS = {
    "velodyne stamped at the end": Layout(stamp_shift=0.1),
    "velodyne organised with NaN": Layout(shape="columns", miss=np.nan),
    "ouster": Layout(OUSTER, 48, 1e-9, shape="rings", miss=np.nan),
    "ouster with zeros": Layout(
        OUSTER.replace("ring:u2", "ring:u1"), 48, 1e-9, shape="rings", miss=0.0
    ),
    "hesai 2 and robosense": Layout(HESAI, 26, absolute=True, miss=0.0),
    "robosense stamped at the end": Layout(
        HESAI, 26, absolute=True, stamp_shift=0.1, shape="columns", miss=np.nan
    ),
    "hesai old": Layout("timestamp:f8@24 intensity:f4@16 ring:u2@32", 48, absolute=True),
    "livox driver 2": Layout(
        "timestamp:f8@18 intensity:f4@12 tag:u1@16 line:u1@17", 26, 1e-9, absolute=True, miss=0.0
    ),
    "nebula": Layout(
        "time_stamp:u4@28 intensity:u1@12 return_type:u1@13 channel:u2@14 azimuth:f4@16", 32, 1e-9
    ),
    "milliseconds": Layout(unit=1e-3),
    "microseconds": Layout("t:u4@12", 16, 1e-6),
    "big-endian, padded, unaligned": Layout(
        "time:f4@1",
        31,
        shape="rings",
        miss=np.inf,
        order=">",
        row_padding=5,
        xyz="z:f8@5 x:f8@13 y:f8@21",
    ),
    "livox CustomMsg": "livox",
}
WITHOUT_TIMES = {
    "robosense default": (replace(XYZI, shape="columns", miss=np.nan), "azimuth"),
    "old velodyne": (Layout("intensity:f4@16 ring:u2@20", 32, None), "azimuth"),
    "organised by ring": (replace(XYZI, shape="rings", miss=0.0), "azimuth"),
    "a time field of zeros": (Layout(unit=None), "azimuth"),
    "livox driver 1": (Layout("intensity:f4@12 tag:u1@16 line:u1@17", 18, None, miss=0.0), "order"),
}


@pytest.fixture(scope="module")
def brief(walk):
    return Walked(walk.simulation, walk.until(4.02))


@pytest.fixture(scope="module")
def brief_clean(brief, tmp_path_factory):
    return run_recorded(brief, tmp_path_factory.mktemp("brief"))


def run_recorded(walk, tmp_path, overrides=None, events=None, **options):
    messages = Recorder(walk.rig, **options).record(events or walk.events)
    bag = write_bag(tmp_path / "walk.bag", messages)
    try:
        return run_bag(walk, bag, overrides)
    finally:
        bag.unlink()


def assert_clean(outcome, clean):
    """Times round differently in each layout, which moves the odd point to another cell."""
    assert len(outcome.estimates) == len(clean.estimates) and not outcome.journal.dropped
    assert np.abs(outcome.stamps_ns - clean.stamps_ns).max() < 300_000
    assert outcome.ate < clean.ate + 0.001
    assert np.abs(outcome.poses - clean.poses).max() < 0.01


@pytest.mark.parametrize("name", LAYOUTS)
def test_cloud_layouts(brief, brief_clean, tmp_path, name):
    outcome = run_recorded(brief, tmp_path, layout=LAYOUTS[name])
    assert_clean(outcome, brief_clean)
    assert outcome.journal.warnings == []


@pytest.mark.parametrize("name", WITHOUT_TIMES)
def test_missing_times_are_rebuilt_with_a_notice(brief, brief_clean, tmp_path, name):
    layout, method = WITHOUT_TIMES[name]
    outcome = run_recorded(brief, tmp_path, layout=layout)
    assert_clean(outcome, brief_clean)
    assert outcome.config.lidar.time_field == method and "rebuilt" in outcome.journal.text(
        "lidar_no_point_times"
    )


@pytest.mark.parametrize(
    ("layout", "overrides"),
    [
        (
            Layout(OUSTER, 48, 1e-9, stamp_shift=0.1, times_follow_stamp=False),
            {"lidar.time_offset_s": -0.1},
        ),
        (Layout(stamp_shift=0.0998, times_follow_stamp=False), {"lidar.time_origin": "end"}),
        (replace(XYZI, stamp_shift=0.1), {"lidar.time_origin": "end", "lidar.scan_period_s": 0.1}),
        (
            Layout("when:f4@12 time:f4@16", 20, 1e-3),
            {"lidar.time_field": "when", "lidar.time_unit": "ms"},
        ),
    ],
)
def test_detections_can_be_overridden(brief, brief_clean, tmp_path, layout, overrides):
    assert_clean(run_recorded(brief, tmp_path, overrides, layout=layout), brief_clean)


def test_a_gazebo_cloud_is_not_deskewed(walk, tmp_path):
    def anticlockwise(item):
        return item._replace(points=item.points[::-1]) if isinstance(item, Scan) else item

    layout = Layout("intensity:f4@16 ring:u2@24", 32, None, shape="rings", miss=np.inf)
    events = [
        (t, anticlockwise(item)) for t, item in walk.until(1)
    ]  # at rest, so each scan is as one instant
    outcome = run_recorded(walk, tmp_path, events=events, layout=layout)
    assert outcome.config.lidar.time_field == "none" and outcome.ate < 0.005
    assert "not deskewed" in outcome.journal.text("lidar_no_point_times")


def test_an_imu_in_g_and_deg_per_second(brief, brief_clean, tmp_path):
    outcome = run_recorded(
        brief, tmp_path, {"imu.gyro_unit": "deg/s"}, accel_unit=9.80665, gyro_unit=np.pi / 180
    )
    assert_clean(outcome, brief_clean)
    assert (outcome.config.imu.accel_unit, brief_clean.config.imu.accel_unit) == ("g", "m/s^2")


@pytest.mark.parametrize("encoding", ["mono16", "bgra8", "bayer_rggb8", "yuv422", "jpeg", "png"])
def test_each_kind_of_image_gives_the_clean_result(brief, brief_clean, tmp_path, encoding):
    outcome = run_recorded(brief, tmp_path, encoding=encoding, image_padding=4)
    assert_clean(outcome, brief_clean)
    assert (
        outcome.sequencer.status.images_used == 40
        and len(outcome.sequencer.status.last_image.tracks) > 50
    )


def test_large_images_are_scaled_down_with_their_intrinsics(walk):
    def enlarged(item):
        return (
            item._replace(pixels=item.pixels.repeat(5, 0).repeat(5, 1))
            if isinstance(item, Image)
            else item
        )

    K = (np.array(walk.rig.K) + (0, 0, 0.5, 0.5)) * 5 - (0, 0, 0.5, 0.5)
    events = ((t, enlarged(item)) for t, item in walk.until(10))
    outcome = run_events(walk, events, camera__K=K, camera__size=())
    assert outcome.sequencer.status.last_image.frame.rgb.shape == (600, 800, 3)
    assert outcome.ate < 0.002 and np.allclose(outcome.calibration.K, K, rtol=0, atol=0.004 * K[0])


@pytest.mark.parametrize(
    ("model", "K", "distortion"),
    [
        (
            "rational_polynomial",
            (200, 200, 160, 120),
            (0.5, -0.01, 0.001, 0.001, 0.0, 0.7, 0.02, 0.0),
        ),
        ("equidistant", (150, 151, 161, 119), (-0.037, -0.009, 0.009, -0.004)),
    ],
)
def test_camera_models(tmp_path, model, K, distortion):
    walked = Walked.record(Simulation(1, Rig(K=K, model=model, distortion=distortion)), 8.0)
    # OpenCV inverts a strong lens only roughly, and the images would then show another one.
    lens, rays = make_lens(model, distortion, 320, 240), rays_of(walked.rig)
    drawn = [project(lens, np.array(K, float), tuple(ray)) for ray in rays[::7]]
    pixels = np.argwhere(np.ones((240, 320)))[::7, ::-1]
    assert np.nanmax(np.abs(drawn - pixels)) < 0.1  # this fisheye folds before its corners
    outcome = run_recorded(walked, tmp_path)
    assert (
        outcome.config.camera.model == model
        and len(outcome.sequencer.status.last_image.tracks) > 50
    )
    assert outcome.ate < 0.002 and np.allclose(outcome.calibration.K, K, rtol=0, atol=0.004 * K[0])


@pytest.mark.parametrize(
    ("is_ros1", "storage", "compression"),
    [
        (True, "", "LZ4"),
        (True, "", "BZ2"),
        pytest.param(False, "mcap", "STORAGE", marks=pytest.mark.short_leg),
        (False, "sqlite3", "FILE"),
        (False, "sqlite3", "MESSAGE"),
    ],
)
def test_compressed_storage(brief, brief_clean, tmp_path, is_ros1, storage, compression):
    messages = Recorder(brief.rig, is_ros1).record(brief.events)
    path = write_bag(tmp_path / ("walk.bag" if is_ros1 else "walk"), messages, storage, compression)
    assert np.array_equal(run_bag(brief, path).poses, brief_clean.poses)


def test_split_bags_with_unknown_types(brief, brief_clean, tmp_path):
    recorder = Recorder(brief.rig)
    messages = recorder.record(brief.events)
    messages.insert(5, (messages[4][0], recorder.raw("/uwb", recorder.make("odd_msgs/Range", 1.0))))
    parts = [
        write_bag(tmp_path / f"walk_{k}.bag", part)
        for k, part in enumerate((messages[:450], messages[450:]))
    ]
    assert np.array_equal(run_bag(brief, parts[::-1]).poses, brief_clean.poses)


def test_a_lone_db3_without_definitions_and_a_folder_without_metadata(brief, brief_clean, tmp_path):
    messages = Recorder(brief.rig, is_ros1=False).record(brief.events)
    (database,) = write_bag(tmp_path / "old", messages, "sqlite3").glob("*.db3")
    with sqlite3.connect(database) as connection:
        connection.execute("DELETE FROM message_definitions")
    assert np.array_equal(run_bag(brief, database).poses, brief_clean.poses)
    (write_bag(tmp_path / "killed", messages) / "metadata.yaml").unlink()
    assert np.array_equal(run_bag(brief, tmp_path / "killed").poses, brief_clean.poses)
