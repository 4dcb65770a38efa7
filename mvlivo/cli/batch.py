"""`mvlivo batch`."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import typer

from mvlivo.batch.cluster import run_jobs
from mvlivo.batch.finding import named_recordings, truth_for, truths_by_name
from mvlivo.batch.job import Job
from mvlivo.batch.table import Row, finished_row, write_csv, write_page
from mvlivo.cli.terminal import say
from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.results.folder import writing


def run_batch(
    inputs: Sequence[Path], config: Config, truth: Path | None, scheduler: str, output: Path
) -> None:
    output, truths = output.expanduser().absolute(), truths_by_name(truth) if truth else {}
    jobs = {
        name: Job(recording, output / name, to_yaml(config), Path.cwd())
        for name, recording in named_recordings(inputs).items()
    }

    def row_of(name: str, failure: str = "") -> Row:
        if failure:
            return Row(name, "failed", warnings=(failure,))
        reference = truth_for(name, jobs[name].recording, truths)
        row = finished_row(jobs[name].folder, reference, config.eval)
        lack = (f"{truth} holds no ground truth by this name.",) if truth and not reference else ()
        return row._replace(warnings=row.warnings + lack)

    open_jobs = {name: job for name, job in jobs.items() if not job.is_done()}
    rows = {name: Row(name, "waiting") if name in open_jobs else row_of(name) for name in jobs}
    say(f"Recordings: {len(jobs)}, of which {len(jobs) - len(open_jobs)} are done already.")
    with writing(output):
        output.mkdir(parents=True, exist_ok=True)
    try:
        if open_jobs:  # only one run at a time may add to an atlas
            with contextlib.closing(
                run_jobs(open_jobs, scheduler, bool(config.slam.atlas))
            ) as ends:
                for name, failure in ends:
                    row = rows[name] = row_of(name, failure)
                    score = "" if row.ate_m is None else f", ATE {row.ate_m:.3f} m"
                    say(f"{name}: {row.status}{score}. {failure}".strip(), "red" * bool(failure))
                    write_csv(output, list(rows.values()))
    finally:
        write_csv(output, list(rows.values()))
        write_page(output, list(rows.values()))
    say(f"The table is {output / 'results.csv'}, and results.html shows it with pictures.")
    if failed := sum(row.status != "ok" for row in rows.values()):
        say(f"{failed} of {len(rows)} failed. The same command tries those again.", "bold red")
        raise typer.Exit(1)
