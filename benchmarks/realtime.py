"""Plays a bag into the node in real time, and reports lost scans, accuracy and latency.

It needs ROS 2: the environment that `make test` builds will do.

    python benchmarks/realtime.py hall.bag truth.tum -c m2dgr
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from peer import rko_lio_ms_per_scan
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image, PointCloud2
from tf2_msgs.msg import TFMessage

from mvlivo import load_config
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import RawMessage, deserialise, stamp_ns
from mvlivo.inputs.opening import open_bags
from mvlivo.inputs.trajectories import PoseSeries, read_poses
from mvlivo.ros.player import Player
from mvlivo.ros.transport import make_room_for_large_messages
from mvlivo.tools.evaluation import evaluate

VIEWS = {
    "map": PointCloud2,
    "scan": PointCloud2,
    "planes": PointCloud2,
    "tracks": Image,
    "path": PathMessage,
}
LAST_SCANS = 2  # the IMU may never pass their end, so only the shutdown finishes them
START_UP_SCANS = 30  # the first second waits for the start-up by design, and the next catch up


class TimedPlayer(Player):
    """Notes when each scan and IMU sample went out."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.scans_sent: list[float] = []
        self.imu_sent: list[tuple[float, RawMessage]] = []

    def publish(self, raw: RawMessage) -> None:
        if raw.type_name in LIDAR.message_types:
            self.scans_sent.append(time.monotonic())
        elif raw.type_name in IMU.message_types:
            self.imu_sent.append((time.monotonic(), raw))
        super().publish(raw)


def play_into_node(
    bag: Path, preset: str | None, views: bool, slam: bool, folder: Path
) -> tuple[TimedPlayer, list, dict]:
    arguments = [
        "--ros-args",
        "-p",
        f"ros.output:={folder}",
        *(["-p", "slam.enabled:=true"] if slam else []),
        *(["-p", f"config:={preset}"] if preset else []),
    ]
    process = subprocess.Popen([Path(sys.executable).with_name("mvlivo_node"), *arguments])
    make_room_for_large_messages()  # as mvlivo_play does
    rclpy.init()
    node, odometry, counts = rclpy.create_node("benchmark"), [], {}
    node.create_subscription(
        Odometry, "/mvlivo/odometry", lambda m: odometry.append((time.monotonic(), m)), 100
    )
    others = {"/tf": TFMessage} | {
        f"/mvlivo/{name}": kind for name, kind in VIEWS.items() if views or name == "map"
    }
    for topic, kind in others.items():
        node.create_subscription(
            kind, topic, lambda _, t=topic: counts.update({t: counts.get(t, 0) + 1}), 10, raw=True
        )
    done = threading.Event()

    def listen() -> None:
        while not done.is_set():
            executor.spin_once(timeout_sec=0.1)

    executor = SingleThreadedExecutor()
    executor.add_node(node)
    listener = threading.Thread(target=listen)
    listener.start()
    try:
        with ExitStack() as stack:
            player = TimedPlayer(node, open_bags([bag], stack), load_config(preset))
            player.play(threading.Event())
        time.sleep(1)
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()
        done.set()
        listener.join()
    return player, odometry, counts


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("bag", type=Path)
    parser.add_argument("truth", type=Path, help="ground truth, as `mvlivo eval` reads it")
    parser.add_argument("-c", "--config")
    parser.add_argument(
        "--views", action="store_true", help="subscribe to all that RViz would, not only the map"
    )
    parser.add_argument("--slam", action="store_true", help="run the node with its back end")
    parser.add_argument("--peer", action="store_true", help="also time RKO-LIO on the bag")
    parser.add_argument("--keep", type=Path, help="a folder for the two runs' results")
    options = parser.parse_args()
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    os.environ.setdefault("ROS_DOMAIN_ID", "93")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        command = [sys.executable, "-m", "mvlivo", "run", options.bag, "-o", folder / "offline"]
        subprocess.run(command + (["-c", options.config] if options.config else []), check=True)
        offline = read_poses(folder / "offline/odometry.tum")
        player, odometry, counts = play_into_node(
            options.bag, options.config, options.views, options.slam, folder / "live"
        )

    stamps = np.array([stamp_ns(message) for _, message in odometry])
    positions = np.array(
        [[(p := message.pose.pose.position).x, p.y, p.z] for _, message in odometry]
    )
    if options.peer:
        cost = rko_lio_ms_per_scan([options.bag], load_config(options.config))
        print(f"RKO-LIO: {cost:.1f} ms a scan")
    print(
        f"\nScans: {len(player.scans_sent)} sent, {len(odometry)} estimated. Other "
        f"messages: {counts}"
    )
    for name, series in (("offline", offline), ("live", PoseSeries(stamps / 1e9, positions, None))):
        errors = evaluate(series, read_poses(options.truth), load_config().eval, 1.0).errors
        print(f"ATE {name}: {rms(errors):.4f} m")
    if len(odometry) != len(player.scans_sent):
        sys.exit("Scans were lost, so they cannot be paired for the latency.")
    # A scan's last input is the scan itself, or the first IMU sample past its end.
    imu_stamps = [stamp_ns(deserialise(raw)) for _, raw in player.imu_sent]
    covering = np.array([*(sent for sent, _ in player.imu_sent), np.nan])[
        np.searchsorted(imu_stamps, stamps)
    ]
    latencies = np.array([heard for heard, _ in odometry]) - np.maximum(player.scans_sent, covering)
    for name, first in (("after the start-up", START_UP_SCANS), ("with it", 0)):
        median, tail, worst = 1e3 * np.nanpercentile(latencies[first:-LAST_SCANS], [50, 99, 100])
        print(
            f"Latency {name}: median {median:.1f} ms, 99th percentile {tail:.1f} ms, most "
            f"{worst:.1f} ms"
        )


if __name__ == "__main__":
    main()
    rclpy.try_shutdown()
