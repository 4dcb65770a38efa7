"""`mvlivo eval`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mvlivo.cli.terminal import say
from mvlivo.config.sections import EvalConfig
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.trajectories import read_poses
from mvlivo.journal import log
from mvlivo.results.folder import whole_file
from mvlivo.tools.evaluation import Evaluation, evaluate, read_truth


def evaluate_files(
    trajectory: Path, truth: Path, protocol: EvalConfig, delta: float, plot: Path | None
) -> None:
    trajectory = trajectory / "trajectory.tum" if trajectory.is_dir() else trajectory
    reference = read_truth(truth)
    result = evaluate(read_poses(trajectory), reference, protocol, delta)
    errors = result.errors
    for text in result.warnings:
        log.warning("%s", text)
    say(f"The protocol is {result.protocol}.")
    say(f"Paired {len(errors)} poses over {result.coverage:.0%} of the ground truth.")
    say(
        f"ATE {rms(errors):.6f} m RMSE; mean {errors.mean():.6f}, median {np.median(errors):.6f}, "
        f"max {errors.max():.6f}",
        "bold",
    )
    if len(result.relative_errors) == 0:
        say(f"There is no RPE: no two paired poses lie {delta:g} s apart. Change --delta.")
    else:
        angles = result.relative_angles
        attitude = (
            "from positions alone" if angles is None else f"and {np.degrees(rms(angles)):.6f} deg"
        )
        say(f"RPE {rms(result.relative_errors):.6f} m RMSE over {delta:g} s, {attitude}", "bold")
    plot = plot or trajectory.with_name(f"{trajectory.stem}_error.png")
    with whole_file(plot) as file:
        _figure(result, reference.is_ecef).savefig(file, format="png")
    say(f"The plot is {plot}")


def _figure(result: Evaluation, is_ecef: bool) -> Figure:
    start = result.truth[0]
    axes, names = np.eye(3)[:2], ("x", "y")
    if is_ecef:  # its x and y are not level
        east = np.cross([0, 0, 1], start)
        axes, names = np.array([east, np.cross(start, east)]), ("east", "north")
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    figure = Figure(figsize=(12, 5), layout="constrained")
    paths, errors = figure.subplots(1, 2)
    paths.plot(*axes @ (result.truth - start).T, color="0.65", linewidth=3, label="ground truth")
    paths.plot(*axes @ (result.aligned - start).T, color="tab:red", linewidth=1, label="estimate")
    paths.set(
        xlabel=f"{names[0]} (m)", ylabel=f"{names[1]} (m)", title="Aligned paths, from the start"
    )
    paths.set_aspect("equal", "datalim")
    paths.legend()
    errors.plot(result.times - result.times[0], result.errors, color="tab:red", linewidth=1)
    errors.set(
        xlabel="time (s)", ylabel="position error (m)", title=f"ATE {rms(result.errors):.4f} m"
    )
    errors.set_ylim(bottom=0)
    return figure
