"""Simulated measurements as real ROS messages and bags, in the layouts that drivers publish."""

import struct
from dataclasses import dataclass, field

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import RawMessage
from mvlivo.measurements import GnssFix, ImuSample, Scan, WheelSample
from mvlivo.sim.simulation import EPOCH_NS, Rig

LIVOX = "livox_ros_driver2/msg/CustomMsg"
STORES = {True: get_typestore(Stores.ROS1_NOETIC), False: get_typestore(Stores.ROS2_HUMBLE)}
for _store in STORES.values():
    for _name, _text in {
        "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
        "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
        "uint8 reflectivity\nuint8 tag\nuint8 line",
        LIVOX: "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
        "uint8[3] rsvd\nCustomPoint[] points",
        "foxglove_msgs/msg/CompressedVideo": "builtin_interfaces/Time timestamp\nstring frame_id\n"
        "uint8[] data\nstring format",
        "odd_msgs/msg/Range": "float32 metres",
    }.items():
        if _name not in _store.types:
            _store.register(get_types_from_msg(_text, _name))
_CODES = {
    kind: code for code, kind in enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1)
}


def sensor_of(raw):
    """By its type, on a rig with one sensor of each; None for calibration."""
    return next((one for one in (LIDAR, IMU, CAMERA) if raw.type_name in one.message_types), None)


@dataclass(frozen=True)
class Layout:
    """A PointCloud2. `fields` is `name:type@offset ...`, and the first of them is the time."""

    fields: str = "time:f4@18 intensity:f4@12 ring:u2@16"
    step: int = 22
    unit: float | None = 1.0  # None if no field holds the time
    absolute: bool = False
    stamp_shift: float = 0.0  # of the header from the scan's start
    times_follow_stamp: bool = True
    shape: str = "flat"  # or "rings" or "columns", for what a row is
    miss: float | None = None  # what stands for no return; None leaves it out
    order: str = "<"
    row_padding: int = 0
    xyz: str = "x:f4@0 y:f4@4 z:f4@8"


@dataclass
class Recorder:
    rig: Rig = field(default_factory=Rig)
    is_ros1: bool = True
    layout: Layout | str = Layout()  # or "livox"
    encoding: str = "rgb8"  # or "jpeg" or "png"
    image_padding: int = 0
    accel_unit: float = 1.0
    gyro_unit: float = 1.0
    tf: bool = True
    camera_info: bool = True
    topics: tuple = ("/points", "/imu", "/camera/image")
    wheel_type: str = "nav_msgs/Odometry"
    antenna: tuple = ()
    further_layout: Layout = Layout("t:u4@12", 16, 1e-9, shape="rings", miss=0.0)

    def record(self, events):
        """(nanoseconds at arrival, RawMessage) for each event."""
        messages = [(EPOCH_NS, self.static_frames())] if self.tf else []
        for arrival, measurement in events:
            messages += [(EPOCH_NS + round(arrival * 1e9), raw) for raw in self.encode(measurement)]
        return messages

    def encode(self, measurement):
        if isinstance(measurement, ImuSample):
            return [self.imu(measurement)]
        if isinstance(measurement, WheelSample):
            return [self.wheel(measurement)]
        if isinstance(measurement, GnssFix):
            return [self.fix(measurement)]
        if isinstance(measurement, Scan):
            livox = self.layout == "livox" and measurement.lidar == "lidar"
            return [self.livox(measurement) if livox else self.cloud(measurement)]
        return [
            self.image(measurement),
            *[self.info(measurement.stamp_ns, measurement.camera)] * self.camera_info,
        ]

    def make(self, name, *values):
        return STORES[self.is_ros1].types[name.replace("/", "/msg/")](*values)

    def raw(self, topic, message):
        store = STORES[self.is_ros1]
        serialise = store.serialize_ros1 if self.is_ros1 else store.serialize_cdr
        return RawMessage(
            topic, message.__msgtype__, bytes(serialise(message, message.__msgtype__)), self.is_ros1
        )

    def header(self, stamp_ns, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        return self.make("std_msgs/Header", *[0] * self.is_ros1, stamp, frame)

    def static_frames(self):
        rig = self.rig
        links = [
            ("base", "imu", rig.T_carrier_imu),
            ("base", "lidar", rig.T_carrier_lidar),
            ("lidar", "optical", se3.inverse(rig.T_carrier_lidar) @ rig.T_carrier_camera),
            *(("base", name, lidar.T_carrier_lidar) for name, lidar in rig.further.items()),
            *(
                ("base", f"{name}_optical", camera.T_carrier_camera)
                for name, camera in list(rig.cameras.items())[1:]
            ),
        ]
        links += [("base", "antenna", se3.pose(np.eye(3), self.antenna))] if self.antenna else []
        transforms = []
        for parent, child, T in links:
            rotation = self.make(
                "geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat()
            )
            pose = self.make(
                "geometry_msgs/Transform", self.make("geometry_msgs/Vector3", *T[:3, 3]), rotation
            )
            transforms.append(
                self.make(
                    "geometry_msgs/TransformStamped", self.header(EPOCH_NS, parent), child, pose
                )
            )
        return self.raw("/tf_static", self.make("tf2_msgs/TFMessage", transforms))

    def imu(self, sample):
        gyro = self.make("geometry_msgs/Vector3", *sample.gyro / self.gyro_unit)
        accel = self.make("geometry_msgs/Vector3", *sample.accel / self.accel_unit)
        attitude, unknown = self.make("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
        parts = (
            self.header(sample.stamp_ns, "imu"),
            attitude,
            unknown,
            gyro,
            unknown,
            accel,
            unknown,
        )
        return self.raw(self.topics[1], self.make("sensor_msgs/Imu", *parts))

    def wheel(self, sample):
        vectors = (self.make("geometry_msgs/Vector3", *each) for each in sample[1:3])
        parts = [self.header(sample.stamp_ns, "base"), self.make("geometry_msgs/Twist", *vectors)]
        if self.wheel_type != "geometry_msgs/TwistStamped":
            parts[1] = self.make("geometry_msgs/TwistWithCovariance", parts[1], np.zeros(36))
        if self.wheel_type == "nav_msgs/Odometry":
            attitude = self.make("geometry_msgs/Quaternion", 0, 0, 0, 1)
            pose = self.make(
                "geometry_msgs/Pose", self.make("geometry_msgs/Point", 0, 0, 0), attitude
            )
            pose = self.make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36))
            parts[:1] = self.header(sample.stamp_ns, "odom"), "base", pose
        return self.raw("/wheels", self.make(self.wheel_type, *parts))

    def fix(self, fix):
        status = self.make("sensor_msgs/NavSatStatus", -int(np.isnan(fix.place[0])), 1)
        head, covariance = self.header(fix.stamp_ns, "antenna"), np.diag(fix.sigmas**2).ravel()
        parts = head, status, *fix.place, covariance, 2 * int(fix.sigmas.any())
        return self.raw("/fix", self.make("sensor_msgs/NavSatFix", *parts))

    def cloud(self, scan):
        """A further LiDAR has the topic /lidar2/points and the frame lidar2, and so on."""
        layout, topic, hit = self.layout, self.topics[0], scan.points.any(1)
        if scan.lidar != "lidar":
            layout, topic = self.further_layout, f"/{scan.lidar}/points"
        specs = [
            spec.replace("@", ":").split(":") for spec in f"{layout.xyz} {layout.fields}".split()
        ]
        names, kinds, offsets = zip(*specs, strict=True)
        formats, offsets = [layout.order + kind for kind in kinds], list(map(int, offsets))
        points = np.zeros(
            len(hit),
            {"names": names, "formats": formats, "offsets": offsets, "itemsize": layout.step},
        )
        points["x"], points["y"], points["z"] = np.where(
            hit[:, None], scan.points, layout.miss or 0
        ).T
        if layout.unit is not None:
            times = scan.times - layout.stamp_shift * layout.times_follow_stamp
            times = (scan.times + scan.stamp_ns * 1e-9 if layout.absolute else times) / layout.unit
            points[names[3]] = np.where(hit, times if kinds[3][0] == "f" else np.round(times), 0)
        table = points.view(np.uint8).reshape(-1, layout.step)
        if layout.shape == "flat":
            table = (table[hit] if layout.miss is None else table)[None]
        else:
            table = table.reshape(-1, self.rig.rings, layout.step)
            table = table.swapaxes(0, 1) if layout.shape == "rings" else table
        rows = np.pad(
            table.reshape(len(table), -1), ((0, 0), (0, layout.row_padding)), constant_values=255
        )
        fields = [
            self.make("sensor_msgs/PointField", name, int(at), _CODES[kind], 1)
            for name, kind, at in specs
        ]
        head = self.header(scan.stamp_ns + round(layout.stamp_shift * 1e9), scan.lidar)
        parts = (
            head,
            *table.shape[:2],
            fields,
            layout.order == ">",
            layout.step,
            rows.shape[1],
            rows.ravel(),
            True,
        )
        return self.raw(topic, self.make("sensor_msgs/PointCloud2", *parts))

    def livox(self, scan, tags=0x10):
        """Packed by hand for speed; a test holds it to the real serialisers."""
        names, formats = ["time", "xyz", "tag"], ["<u4", "3<f4", "u1"]
        step = 19 if self.is_ros1 else 20
        points = np.zeros(
            len(scan.times),
            {"names": names, "formats": formats, "offsets": [0, 4, 17], "itemsize": step},
        )
        points["time"], points["xyz"], points["tag"] = np.round(scan.times * 1e9), scan.points, tags
        head = self.raw("", self.header(scan.stamp_ns, "lidar")).data
        head += bytes(0 if self.is_ros1 else -(len(head) - 4) % 8)
        body = struct.pack("<QI4xI", scan.stamp_ns, len(points), len(points)) + bytes(points.data)
        return RawMessage(
            self.topics[0], LIVOX, head + body[: None if self.is_ros1 else -1], self.is_ros1
        )

    def image(self, image):
        head, rgb = self.header(image.stamp_ns, _optical(image.camera)), image.pixels
        topic = self.topics[2] if image.camera == "camera" else f"/{image.camera}/image"
        if self.encoding in ("jpeg", "png"):
            data = cv2.imencode(f".{self.encoding}", rgb[..., ::-1])[1].ravel()
            message = self.make(
                "sensor_msgs/CompressedImage", head, f"rgb8; {self.encoding} compressed bgr8", data
            )
            return self.raw(f"{topic}/compressed", message)
        return self._plain(topic, head, encode_pixels(rgb, self.encoding), self.encoding)

    def mask(self, stamp_ns, pixels, encoding="mono8", topic="/mask"):
        head = self.header(stamp_ns, "optical")
        if encoding not in ("jpeg", "png"):
            return self._plain(topic, head, pixels, encoding)
        data = cv2.imencode(f".{encoding}", pixels)[1].ravel()
        message = self.make("sensor_msgs/CompressedImage", head, encoding, data)
        return self.raw(f"{topic}/compressed", message)

    def _plain(self, topic, head, pixels, encoding):
        pixels = np.ascontiguousarray(pixels)
        rows = np.pad(
            pixels.view(np.uint8).reshape(len(pixels), -1), ((0, 0), (0, self.image_padding))
        )
        parts = (
            head,
            *pixels.shape[:2],
            encoding,
            pixels.dtype.byteorder == ">",
            rows.shape[1],
            rows.ravel(),
        )
        return self.raw(topic, self.make("sensor_msgs/Image", *parts))

    def info(self, stamp_ns, name="camera"):
        camera = self.rig.cameras[name]
        (fx, fy, cx, cy), (width, height) = camera.K, camera.size
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])
        matrices = (
            np.array(camera.distortion, float),
            K.ravel(),
            np.eye(3).ravel(),
            np.c_[K, [0, 0, 0]].ravel(),
        )
        region = self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        parts = (
            self.header(stamp_ns, _optical(name)),
            height,
            width,
            camera.model,
            *matrices,
            0,
            0,
            region,
        )
        return self.raw(f"/{name}/camera_info", self.make("sensor_msgs/CameraInfo", *parts))


def _optical(camera):
    return "optical" if camera == "camera" else f"{camera}_optical"


def encode_pixels(rgb, encoding):
    grey, opaque = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), np.full_like(rgb[..., :1], 255)
    if encoding.startswith("bayer"):
        mosaic = np.empty_like(grey)
        for k, letter in enumerate(encoding[6:10]):
            mosaic[k // 2 :: 2, k % 2 :: 2] = rgb[k // 2 :: 2, k % 2 :: 2, "rgb".index(letter)]
        return mosaic if encoding.endswith("8") else mosaic.astype("<u2") * 257
    if encoding.startswith("yuv422"):  # BT.601, studio range
        weights = [[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]
        y, u, v = np.moveaxis(
            rgb @ np.array(weights, np.float32).T / 255 + (16.5, 128.5, 128.5), 2, 0
        )
        chroma = np.dstack([u[:, ::2] + u[:, 1::2], v[:, ::2] + v[:, 1::2]]).reshape(y.shape) / 2
        return np.dstack([chroma, y] if encoding == "yuv422" else [y, chroma]).astype(np.uint8)
    return {
        "mono8": lambda: grey,
        "mono16": lambda: (grey.astype("u2") << 4).astype(">u2"),  # twelve bits, big-endian
        "rgb8": lambda: rgb,
        "bgr8": lambda: rgb[..., ::-1],
        "rgba8": lambda: np.dstack([rgb, opaque]),
        "bgra8": lambda: np.dstack([rgb[..., ::-1], opaque]),
    }[encoding]()


def write_bag(path, messages, storage="mcap", compression=None):
    """`compression` is BZ2 or LZ4 for ROS 1, and FILE, MESSAGE or STORAGE for ROS 2."""
    is_ros1 = messages[0][1].is_ros1
    if is_ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    with writer:
        connections = {}
        for time_ns, raw in messages:
            if raw.topic not in connections:
                connections[raw.topic] = writer.add_connection(
                    raw.topic, raw.type_name, typestore=STORES[is_ros1]
                )
            writer.write(connections[raw.topic], time_ns, raw.data)
    return path


def decode(sensor, raw, config, journal):
    """One message's measurement, or None for a bad one, which is counted as a run would."""
    decoder = Decoder(config, FirstMessages(journal), live=False)
    return next(iter(decoder.decode(sensor, raw, 0)), None)
