"""A recording to a trajectory, with loop closures.

python examples/trajectory.py walk.bag results/walk [PRESET]
"""

import sys

import numpy as np

import mvlivo

recording, output, *preset = sys.argv[1:]
config = mvlivo.load_config(preset[0] if preset else None, {"slam.enabled": True})
result = mvlivo.run(recording, output, config)

positions = result.trajectory.T_world_imu[:, :3, 3]
length = np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
print(f"{len(positions)} poses over {length:.1f} m, and {len(result.cloud.points)} points")
print(f"The results are in {result.folder}")
