"""CPU time and memory of `mvlivo run` on any recording, by stage, beside RKO-LIO.

pip install rko-lio
python benchmarks/cost.py hall.bag campus.bag -c m2dgr
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

from peer import rko_lio_ms_per_scan

from mvlivo import load_config

MODES = ("livo", "lio")
WITH_SLAM = ("livo --slam", "lio --slam")


def measure(bag: Path, config: str | None, mode: str) -> dict[str, float]:
    """All of the process's CPU counts, saving too, but for imports and the loading of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mvlivo", "run", str(bag), "-o", folder, "--mode"]
        command += mode.split()
        began = time.perf_counter()
        process = subprocess.Popen(
            command + (["-c", config] if config else []),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - began
        if status:
            sys.exit(f"`{' '.join(command)}` failed; run it to see why.")
        summary = json.loads(Path(folder, "summary.json").read_text())
    launch, ms = summary["launch_cpu_s"], 1e3 / summary["scans"]
    return {
        **{f"  {stage}": seconds * ms for stage, seconds in summary["stage_cpu_s"].items()},
        "CPU, ms a scan": (usage.ru_utime + usage.ru_stime - launch) * ms,
        "wall, ms a scan": (wall - launch) * ms,
        "global BA, s": summary.get("slam", {}).get("global_ba_s", 0),
        "launch, s": launch,
        "peak memory, MB": summary["peak_memory_mb"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("bags", nargs="+", type=Path)
    parser.add_argument("-c", "--config")
    parser.add_argument("--rounds", type=int, default=3, help="the median of this many is shown")
    parser.add_argument("--slam", action="store_true", help="also run each mode with SLAM")
    options = parser.parse_args()
    modes = MODES + WITH_SLAM if options.slam else MODES
    ratios: dict[str, list[float]] = {mode: [] for mode in modes}
    for bag in options.bags:
        peers, runs = [], {mode: [] for mode in modes}
        for _ in range(options.rounds):  # in turns, so that a slow spell hits all alike
            peers.append(rko_lio_ms_per_scan([bag], load_config(options.config)))
            for mode in modes:
                runs[mode].append(measure(bag, options.config, mode))
        print(
            f"\n{bag}: RKO-LIO takes {median(peers):.2f} ms a scan\n{'':18}",
            *(f"{mode:>12}" for mode in modes),
        )
        for row in dict.fromkeys(row for mode in modes for row in runs[mode][0]):
            print(
                f"{row:18}",
                *(f"{median(run.get(row, 0) for run in runs[mode]):12.2f}" for mode in modes),
            )
        for mode in modes:
            ratios[mode].append(median(run["CPU, ms a scan"] for run in runs[mode]) / median(peers))
        print(f"{'CPU over RKO-LIO':18}", *(f"{ratios[mode][-1]:12.2f}" for mode in modes))
    print(f"\n{'geometric mean':18}", *(f"{geometric_mean(ratios[mode]):12.2f}" for mode in modes))


if __name__ == "__main__":
    main()
