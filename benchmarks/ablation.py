"""The ATE with each part of the estimator taken out in turn.

    python benchmarks/ablation.py hall:m2dgr tunnel

The arguments are those of accuracy.py. A variant sets tuning constants in a process of its own.
"""

import importlib
import multiprocessing
from functools import partial
from pathlib import Path

from accuracy import parser, score

VARIANTS: dict[str, dict[str, object]] = {
    "everything": {},
    "no merging": {"lio.JOIN_CHI_SQUARE": -1.0},
    "one voxel size": {"lio.GRIDS": 1},
    "no distributions": {"lio.GREATEST_THICKNESS": 0.0},
    "no plane uncertainty": {"lio.PLANE_UNCERTAINTY_WEIGHT": 0.0},
    "RANSAC for BANSAC": {"vio.USE_BANSAC": False},
    "no reprojection": {"vio.USE_REPROJECTION": False},
    "no colour residual": {"vio.USE_COLOUR_RESIDUAL": False},
    "patches not warped": {"vio.WARP_PATCHES": False},
    "patches not renewed": {"vio.RENEW_PATCHES": False},
}


def row(variant: str, sequences: list[str]) -> str:
    for key, value in VARIANTS[variant].items():
        folder, name = key.split(".")
        tuning = importlib.import_module(f"mvlivo.odometry.{folder}.tuning")
        assert hasattr(tuning, name), f"There is no constant {key}."
        setattr(tuning, name, value)
    ates = (f"{1e3 * score(sequence, 'livo').ate:.1f}" for sequence in sequences)
    return f"| {variant} | {' | '.join(ates)} |"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments.add_argument("--jobs", type=int, default=2)
    options = arguments.parse_args()
    print("| ATE, mm |", *(f"{Path(name.partition(':')[0]).name} |" for name in options.sequences))
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=1) as pool:
        for text in pool.imap(partial(row, sequences=options.sequences), options.variants):
            print(text, flush=True)


if __name__ == "__main__":
    main()
