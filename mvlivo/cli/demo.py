"""`mvlivo demo`."""

from pathlib import Path

import numpy as np

from mvlivo.api.running import run_source
from mvlivo.cli import terminal
from mvlivo.cli.export import draw_dense, write_dense_map
from mvlivo.cli.run import tell_outcome
from mvlivo.config.schema import Config
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.recording import Recording
from mvlivo.inputs.trajectories import PoseSeries
from mvlivo.journal import Journal
from mvlivo.measurements import Measurement, Trajectory
from mvlivo.process import stop_on_signals
from mvlivo.results.export.destination import draft_of
from mvlivo.results.export.result import DENSE_NAME, DENSE_RESOLUTION_M, Result
from mvlivo.results.folder import ResultFolder
from mvlivo.results.formats import tum_text
from mvlivo.runtime.warm_up import warm_up
from mvlivo.sim.crescent import RADIUS, crescent
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Simulation
from mvlivo.tools.evaluation import evaluate

_SECONDS = 23.0


def run_demo(output: Path) -> None:
    simulation = Simulation(walk=Walk(speed=1.8, radius=RADIUS), world=crescent)
    folder = ResultFolder(output)
    config = Config().updated(simulation.rig.settings())
    terminal.say(f"Simulating a {_SECONDS:.0f} s walk along a street")
    events: list[tuple[float, Measurement]] = []
    with terminal.progress_bar() as progress:
        for event in simulation.measurements(_SECONDS):
            events.append(event)
            progress("Simulating", event[0] / _SECONDS)
    recording = Recording(config, _SECONDS, events.__iter__, [], {})
    warm_up(for_every_case=False)
    with terminal.run_progress() as on_estimate:
        run_source(recording, Journal(), folder, on_estimate, stop_on_signals())
    tell_outcome(result := Result(folder.path))
    estimate = result.trajectory

    truth = Trajectory(estimate.stamps_ns, simulation.true_poses(estimate.stamps_ns))
    folder.write_text("groundtruth.tum", tum_text(truth))
    errors = evaluate(_series(estimate), _series(truth), config.eval, 1.0).errors
    length = np.linalg.norm(np.diff(truth.T_world_imu[:, :3, 3], axis=0), axis=1).sum()
    with draft_of(dense := folder.path / DENSE_NAME) as draft:
        write_dense_map(draft, result, recording._replace(config=result.config), DENSE_RESOLUTION_M)
    draw_dense(dense, result)
    terminal.say(f"ATE {rms(errors):.4f} m over {length:.0f} m, on simulated data.", "bold")
    terminal.say(f"To see the map, open {folder.path / 'report.html'}")


def _series(trajectory: Trajectory) -> PoseSeries:
    return PoseSeries(trajectory.stamps_ns * 1e-9, trajectory.T_world_imu[:, :3, 3], None)
