"""One's own sensor data. Here they are made up: a rig that sets off across an empty room.

python examples/own_sensors.py results/room
"""

import sys

import numpy as np

import mvlivo

ROOM = np.array([[-6.0, -4, -1], [9, 5, 2]])  # its least and its greatest corner
ACCELERATION = np.array([0.4, 0, 0])
rng = np.random.default_rng(0)


def scan(start: float) -> tuple[np.ndarray, np.ndarray]:
    """Points in the LiDAR's frame, and their times in seconds after the stamp."""
    times, rays = np.linspace(0, 0.1, 8000), rng.normal(size=(8000, 3))
    origins = np.outer((start + times) ** 2 / 2, ACCELERATION)
    reaches = ((ROOM[:, None] - origins) / rays).max(0).min(1)
    return rays * reaches[:, None] + rng.normal(0, 0.01, rays.shape), times


config = mvlivo.load_config(None, {"mode": "lio", "lidar.T_imu_lidar": np.eye(4)})
odometry = mvlivo.Odometry(config)
for step in range(800):  # 4 s of an IMU at 200 Hz
    stamp_ns = 10**9 + step * 5_000_000
    gyro, accel = rng.normal(0, 0.002, 3), rng.normal(ACCELERATION + (0, 0, 9.81), 0.02)
    estimates = odometry.add_imu(stamp_ns, gyro, accel)
    if step % 20 == 0:
        estimates += odometry.add_scan(stamp_ns, *scan(step / 200))
    for estimate in estimates:
        print(estimate.stamp_ns, estimate.T_world_imu[:3, 3].round(3), "lost" * estimate.lost)
odometry.finish()
print(f"The results are in {odometry.save(sys.argv[1]).folder}")
