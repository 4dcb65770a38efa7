"""An ablation: the ATE with each part of the method turned off in turn.

python examples/ablation.py walk.bag truth.tum results/ablation [PRESET]
"""

import sys
from pathlib import Path

import mvlivo

VARIANTS = {
    "everything": [],
    "no merging": ["map.merge_planes"],
    "RANSAC for BANSAC": ["camera.bansac"],
    "no colour residual": ["camera.colour_residual"],
    "no online calibration": ["lidar.refine_calibration", "camera.refine_calibration"],
}

recording, truth, output, *preset = sys.argv[1:]
for name, switches in VARIANTS.items():
    config = mvlivo.load_config(preset[0] if preset else None, dict.fromkeys(switches, False))
    result = mvlivo.run(recording, Path(output, name.replace(" ", "_")), config)
    print(f"{name}: {1e3 * mvlivo.ate(result, truth):.3f} mm", flush=True)
