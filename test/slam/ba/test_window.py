"""The first window of a segment."""

from dataclasses import replace

import numpy as np
from laps import configured, frames_of, way_back

from mvlivo.geometry import so3
from mvlivo.slam.ba.window import Window


def test_a_poor_start_is_refined_and_an_impossible_gravity_is_refused():
    frames, rng = frames_of(way_back(), until=1.3)[:10], np.random.default_rng(0)

    def started(change):
        window = Window(configured(), np.eye(4))
        scans = [scan for frame in frames for scan in window.add(change(frame))]
        poses = np.array([scan.pose for scan in scans + window.scans])
        stamps_ns = [frame.stamp_ns for frame in frames]
        return window.start_fault, way_back().ate(stamps_ns, poses[:, :3, 3])

    def bent(frame):
        state, time = frame.state, (frame.stamp_ns - frames[0].stamp_ns) * 1e-9
        rotation = so3.exp(rng.normal(0, 0.002, 3))
        state = replace(
            state,
            R_world_imu=rotation @ state.R_world_imu,
            position=state.position * (1 + 0.1 * time),
        )
        return frame._replace(state=state, observations=None)

    def heavier(frame):
        motion = frame.motion
        motion = motion and motion._replace(
            position=1.1 * motion.position, velocity=1.1 * motion.velocity
        )
        return frame._replace(motion=motion)

    fault, error = started(bent)
    assert fault == "" and error < 0.003
    assert "gravity" in started(heavier)[0]
