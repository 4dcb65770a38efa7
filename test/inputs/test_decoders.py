"""Cut and random bytes give a measurement or a counted drop, and never a crash."""

import cv2
import numpy as np
import pytest
from bags import Layout, Recorder, decode, sensor_of

from mvlivo import Config
from mvlivo.errors import InputError
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.images import decompress
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import deserialise
from mvlivo.inputs.sensor import Sample
from mvlivo.journal import Journal
from mvlivo.measurements import Image
from mvlivo.runtime.pipeline import Pipeline
from mvlivo.sim.simulation import Rig, Simulation

RIG = Rig(rings=12, columns=150, size=(96, 64), K=(60, 60, 48, 32), imu_rate=50)
CONFIG = Config().updated({"camera.topic": "/camera/image"})
RECORDERS = [
    Recorder(RIG),
    Recorder(RIG, False, "livox", "jpeg"),
    Recorder(RIG, True, "livox", "png"),
    Recorder(RIG, False, Layout("intensity:f4@12", 16, None, shape="rings", miss=0.0), "yuv422"),
]


def mangled(raw, rng):
    data = np.frombuffer(raw.data, np.uint8).copy()
    kind = rng.integers(4)
    if kind == 0:
        data = data[: rng.integers(len(data))]
    elif kind == 1:
        data = rng.integers(0, 256, rng.integers(400), np.uint8)
    else:  # in the part that describes the rest, or anywhere
        places = rng.integers(
            min(len(data), 160) if kind == 2 else len(data), size=rng.integers(1, 6) ** kind
        )
        data[places] = rng.integers(0, 256, len(places))
    return raw._replace(data=data.tobytes())


@pytest.mark.parametrize("number", range(len(RECORDERS)))
def test_mangled_messages_pass_through_the_whole_pipeline(number):
    rng, first, journal = (
        np.random.default_rng(number),
        FirstMessages(Journal(quiet=True)),
        Journal(quiet=True),
    )
    messages = [
        raw for _, raw in RECORDERS[number].record(Simulation(number, RIG).measurements(8.0))
    ]
    for raw in messages:
        first.observe(raw, sensor_of(raw))
    config, faults = first.complete(CONFIG, (LIDAR, IMU, CAMERA))
    assert faults == []
    pipeline = Pipeline(config, journal, None)
    for raw in messages:
        if sensor := sensor_of(raw):
            measurement = decode(
                sensor, mangled(raw, rng) if rng.random() < 0.3 else raw, config, journal
            )
            assert measurement is None or all(
                np.isfinite(e.T_world_imu).all() for e in pipeline.add(measurement)
            )
    assert (
        pipeline.scans > 30
        and journal.dropped["lidar_unreadable"]
        and journal.dropped["imu_unreadable"]
    )


@pytest.mark.parametrize("number", range(len(RECORDERS)))
def test_mangled_first_messages_give_a_configuration_or_a_fault(number):
    rng, outcomes = np.random.default_rng(number), set()
    messages = [
        raw for _, raw in RECORDERS[number].record(Simulation(number, RIG).measurements(0.1))
    ]
    for _ in range(400):
        first = FirstMessages(Journal(quiet=True))
        seen = [mangled(raw, rng) if rng.random() < 0.5 else raw for raw in messages]
        for raw in seen:
            first.observe(raw, sensor_of(raw))
        config, faults = first.complete(CONFIG, (LIDAR, IMU, CAMERA))
        outcomes.add(bool(faults))
        for raw in seen if not faults else ():
            if sensor_of(raw) == LIDAR and (
                scan := decode(sensor_of(raw), raw, config, first.journal)
            ):
                assert scan.points.shape == (len(scan.times), 3)
    assert outcomes == {True, False}


def test_sizes_beyond_the_limits_are_refused(short_clean):
    recorder, journal = Recorder(RIG), Journal(quiet=True)
    scan, image = (
        next(m for _, m in Simulation(0, RIG).measurements(0.1) if type(m).__name__ == n)
        for n in ("Scan", "Image")
    )
    cloud = deserialise(recorder.cloud(scan))
    cloud.width = 2**31
    assert decode(LIDAR, recorder.raw("/points", cloud), short_clean.config, journal) is None
    assert "the limit is 4000000" in journal.text("lidar_unreadable")

    message = deserialise(recorder.image(image))
    message.height = 10**6
    picture = decode(CAMERA, recorder.raw("/image", message), short_clean.config, journal)
    assert isinstance(picture, Image)
    with pytest.raises(InputError, match="50000000 pixels"):
        picture.pixels()
    with pytest.raises(InputError, match="50000000 pixels"):
        decompress(cv2.imencode(".png", np.zeros((8000, 8000), np.uint8))[1].ravel())


def test_a_moving_rig_does_not_make_up_for_gravity_that_its_driver_took_out():
    first, config = FirstMessages(Journal(quiet=True)), Config()

    def faults(force):
        first.samples[IMU] = [Sample(0, "imu", (force, 0.0, 0.0))] * 5
        return " ".join(first.complete(config, [IMU])[1])

    assert not faults(1.0)
    assert "takes gravity out" in faults(0.05) and "takes gravity out" in faults(1.0)
    assert not faults(9.8)
