"""What only the simulator can show: long runs, and very dense scans.

python benchmarks/simulated.py rest | drive | density
"""

import argparse
import re
import time
from collections.abc import Iterator
from pathlib import Path

from mvlivo.process import tune_process

tune_process()

import numpy as np  # noqa: E402

from mvlivo import Config, Estimate  # noqa: E402
from mvlivo.journal import Journal  # noqa: E402
from mvlivo.runtime.pipeline import Pipeline  # noqa: E402
from mvlivo.runtime.warm_up import warm_up  # noqa: E402
from mvlivo.sim.motion import Walk  # noqa: E402
from mvlivo.sim.simulation import Rig, Simulation  # noqa: E402
from mvlivo.sim.world import street  # noqa: E402

DRIVE = Walk(speed=10.0, rest_s=-2, radius=None, sway_deg=(1, 1, 2))


def run(simulation: Simulation, seconds: float) -> Iterator[tuple[Estimate, float]]:
    """Each estimate, with the CPU seconds that the estimator has taken so far."""
    pipeline, spent = Pipeline(Config().updated(simulation.rig.settings()), Journal(), None), 0.0
    for _, measurement in simulation.measurements(seconds):
        began = time.thread_time()
        estimates = pipeline.add(measurement)
        spent += time.thread_time() - began
        yield from ((estimate, spent) for estimate in estimates)


def rest() -> None:
    """Ten minutes of standing still."""
    endure(Simulation(walk=Walk(rest_s=1e9)))


def drive() -> None:
    """Ten minutes of ever new street."""
    endure(Simulation(walk=DRIVE, world=street))


def endure(simulation: Simulation) -> None:
    print("minute, ms a scan, resident MB, error of the distance from the start in m")
    before, start = 0.0, None
    for count, (estimate, spent) in enumerate(run(simulation, 600.0), 1):
        true_position = simulation.true_poses(np.array([estimate.stamp_ns]))[0, :3, 3]
        start = true_position if start is None else start
        if count % 600 == 0:
            status = Path("/proc/self/status").read_text()
            resident = int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) * 1024e-6
            error = np.linalg.norm(estimate.T_world_imu[:3, 3]) - np.linalg.norm(
                true_position - start
            )
            print(
                f"{count // 600:4}{(spent - before) / 0.6:8.1f}{resident:8.0f}{error:10.4f}",
                flush=True,
            )
            before = spent


def density() -> None:
    print("beams   points  ms a scan")
    for rings in (16, 32, 64, 128):
        times = [spent for _, spent in run(Simulation(rig=Rig(rings=rings, columns=2048)), 10.0)]
        print(f"{rings:5}{rings * 2048:9}{1e3 * (times[-1] - times[19]) / len(times[20:]):11.1f}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (rest, drive, density)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    chosen = parser.parse_args().study
    warm_up()
    studies[chosen]()
