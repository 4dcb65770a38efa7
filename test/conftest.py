import os
import signal
import sys

from mvlivo.process import tune_process

tune_process(is_live=True)  # as the node is, which some tests run
# Under nohup, the programs that the tests start would inherit that SIGHUP is ignored.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
# DDS stays on this machine, in a domain of this run's own, and of this pytest-xdist worker's.
_worker = os.environ.get("PYTEST_XDIST_WORKER")
_slot = os.getppid() + int(_worker.removeprefix("gw")) if _worker else os.getpid()
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(10 + 4 * (_slot % 20) + sys.version_info.minor % 4)
os.environ.pop("ROS_STATIC_PEERS", None)

import pytest  # noqa: E402
from bags import Recorder, write_bag  # noqa: E402
from runs import Walked, run_bag  # noqa: E402

from mvlivo.sim.simulation import FurtherLidar, Rig, Simulation  # noqa: E402


def pytest_itemcollected(item):
    if "live" in item.fixturenames:
        item.add_marker("live")


@pytest.fixture(scope="session")
def walk():
    """Twenty seconds on the default rig, which is turned far and has long lever arms."""
    return Walked.record(Simulation(seed=1), 20.0)


@pytest.fixture(scope="session")
def clean_bag(walk, tmp_path_factory):
    return write_bag(
        tmp_path_factory.mktemp("clean") / "walk.bag", Recorder(walk.rig).record(walk.events)
    )


@pytest.fixture(scope="session")
def clean(walk, clean_bag):
    return run_bag(walk, clean_bag)


@pytest.fixture(scope="session")
def short_walk(walk):
    """The walk's first six seconds, for what is tried in many variants."""
    return Walked(walk.simulation, walk.until(6.02))


@pytest.fixture(scope="session")
def short_bag(short_walk, tmp_path_factory):
    messages = Recorder(short_walk.rig).record(short_walk.events)
    return write_bag(tmp_path_factory.mktemp("short") / "walk.bag", messages)


@pytest.fixture(scope="session")
def short_clean(short_walk, short_bag):
    return run_bag(short_walk, short_bag)


@pytest.fixture(scope="session")
def three_cameras():
    """Six seconds. They differ in all ways, and the third is a fisheye with a dark rim."""
    second = Rig(
        size=(256, 200), K=(150, 150, 126, 101), camera_rate=7, first_image=0.02, brightness=0.6
    )
    third = Rig(
        size=(280, 280),
        K=(72, 72, 140, 139),
        model="equidistant",
        distortion=(0.0035, 0.0007, -0.002, 0.0002),
        field_angle=1.85,
        camera_rate=9,
    )
    rig = Rig(camera_rate=10, further_cameras=(second.turned(100), third.turned(-130)))
    return Walked.record(Simulation(1, rig), 6.0)


@pytest.fixture(scope="session")
def two_lidars():
    """Six seconds without images. The second LiDAR is out of step, and its clock is behind."""
    rig = Rig(camera_rate=0.01, further_lidars=(FurtherLidar(clock_offset=0.25),))
    walked = Walked.record(Simulation(1, rig), 6.0)
    return Walked(walked.simulation, [e for e in walked.events if not hasattr(e[1], "pixels")])


@pytest.fixture
def live(tmp_path):
    from live import Live  # late, since it needs ROS

    harness = Live(tmp_path)
    yield harness
    harness.close()
