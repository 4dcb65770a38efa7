"""What the node's queue sheds under load."""

from itertools import pairwise
from types import SimpleNamespace

from bags import sensor_of

from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import RawMessage
from mvlivo.ros import message_queue
from mvlivo.ros.message_queue import MessageQueue


def put(queue, raw):
    queue.put(raw, sensor_of(raw))


def test_the_queue_sheds_images_first_and_then_thins_the_scans():
    shed, names = [], ["PointCloud2", "Image", *["Imu"] * 20]
    queue = MessageQueue(shed.append)
    for k in range(100):
        for name in names:
            put(queue, RawMessage("", f"sensor_msgs/msg/{name}", bytes([k]), False))
    assert shed.index(LIDAR) >= 30 and set(shed) == {LIDAR, CAMERA}
    left = [arrival.raw for arrival in iter(lambda: queue.take(0), None)]
    scans = [raw.data[0] for raw in left if sensor_of(raw) == LIDAR]
    assert len(scans) == 30 and (scans[0], scans[-1]) == (0, 99)
    assert {later - earlier for earlier, later in pairwise(scans)} <= {1, 2, 3, 4}
    assert sum(sensor_of(raw) == IMU for raw in left) == 2000


def test_the_queue_bears_the_backlog_of_a_start_up():
    shed = []
    queue = MessageQueue(shed.append)
    queue.starting = True
    for name in 40 * ["PointCloud2", "Image", "Image"]:
        put(queue, RawMessage("", f"sensor_msgs/msg/{name}", b"", False))
    assert not shed
    queue.starting = False
    put(queue, RawMessage("", "sensor_msgs/msg/PointCloud2", b"", False))
    assert queue.scans_waiting == 30
    assert [arrival.sensor for arrival in iter(lambda: queue.take(0), None)] == [LIDAR] * 30


def test_a_backlog_that_lasts_is_cut_to_two_scans_and_a_hitch_loses_nothing(monkeypatch):
    def longest_backlog(seconds_a_scan, now):
        shed, backlogs, free_at = [], [], 1.0  # it starts with a hitch
        monkeypatch.setattr(message_queue, "time", SimpleNamespace(monotonic=lambda: now))
        queue = MessageQueue(shed.append)
        for k in range(1000):
            now = k * 0.01
            queue.put(RawMessage("/a", "", b"", False), IMU if k % 10 else LIDAR)
            while now >= free_at and (arrival := queue.take(0)):
                free_at = now + seconds_a_scan * (arrival.sensor == LIDAR)
            backlogs.append(queue.scans_waiting)
        return max(backlogs[500:]), set(shed)

    assert longest_backlog(0.03, 0.0) == (0, set()) and longest_backlog(0.15, 0.0) == (2, {LIDAR})
