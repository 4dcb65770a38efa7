"""`mvlivo batch`."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import typer

from mvlivo.batch.cluster import run_jobs
from mvlivo.batch.comparison import side_by_side
from mvlivo.batch.finding import named_recordings, truth_for, truths_by_name
from mvlivo.batch.job import Job
from mvlivo.batch.table import Row, finished_row, mean_text, read_csv, write_csv, write_page
from mvlivo.cli.terminal import say
from mvlivo.config.schema import Config
from mvlivo.config.sections import EvalConfig
from mvlivo.errors import InputError, OutputError
from mvlivo.results.folder import writing

Scorer = Callable[[Job], Row]


def run_batch(
    inputs: Sequence[Path], config: Config, truth: Path | None, scheduler: str, output: Path
) -> bool:
    """Whether all went well. The rows of the folder's other recordings stay in its table."""
    score, named = _scorer(truth), named_recordings(inputs)
    with _locked(output):
        folders = {job.recording.resolve(): job.folder for job in _stored_jobs(output)}
        places = {folders.get(path.resolve(), output / name): path for name, path in named.items()}
        jobs = {place.name: Job(path, place, config, Path.cwd()) for place, path in places.items()}
        open_jobs = {name: job for name, job in jobs.items() if not job.is_done()}
        rows = _earlier_rows(output)
        rows |= {n: Row(n, "waiting") if n in open_jobs else score(job) for n, job in jobs.items()}
        say(f"Recordings: {len(jobs)}, of which {len(jobs) - len(open_jobs)} are done already.")
        for name, job in open_jobs.items():
            if job.has_ended_well:
                say(f"{name} runs again, as {job.outdated_by()} changed. Its result is set aside.")
        try:
            if open_jobs:  # only one run at a time may add to an atlas
                ends = run_jobs(open_jobs, scheduler, bool(config.slam.atlas))
                with contextlib.closing(ends):
                    for name, failure in ends:
                        failed = Row(name, "failed", warnings=(failure,))
                        rows[name] = failed if failure else score(jobs[name])
                        _tell(rows[name])
                        write_csv(output, list(rows.values()))
        finally:
            _write_table(output, list(rows.values()))
    if failures := sum(rows[name].status != "ok" for name in jobs):
        say(f"{failures} of {len(jobs)} failed. The same command tries those again.", "bold red")
    return not failures


def rescore_batch(settings: EvalConfig, truth: Path | None, output: Path) -> None:
    """Settings that are left at their defaults are those that each result was made with."""
    if truth is None:
        raise InputError("--rescore needs the ground truth. Name its folder with --truth.")
    if not (jobs := [job for job in _stored_jobs(output) if job.has_ended_well]):
        raise InputError(f"{output} holds no result of a batch. Name one's folder with -o.")
    given = {
        key: value for key, value in vars(settings).items() if value != getattr(EvalConfig, key)
    }
    with _locked(output):
        score, rows = _scorer(truth), _earlier_rows(output)
        for job in jobs:
            config = replace(job.config, eval=replace(job.config.eval, **given))
            row = rows[job.folder.name] = score(replace(job, config=config))
            _tell(row)
        _write_table(output, list(rows.values()))


def compare_batches(folders: Sequence[Path]) -> None:
    say(side_by_side({os.path.relpath(folder): read_csv(folder) for folder in folders}))


def batch(
    inputs: Sequence[Path],
    config: Config,
    output: Path,
    truth: Path | None,
    scheduler: str,
    rescore: bool,
    others: Sequence[Path],
) -> None:
    output, is_well = output.expanduser().absolute(), True
    for other in others:  # so that a slip shows before the runs, and not after them
        read_csv(other)
    if rescore:
        rescore_batch(config.eval, truth, output)
    elif inputs:
        is_well = run_batch(inputs, config, truth, scheduler, output)
    elif not others:
        raise InputError("There is no INPUT. Name recordings, or give --rescore or --compare.")
    if others:
        compare_batches([*others, output])
    if not is_well:
        raise typer.Exit(1)


def _scorer(truth: Path | None) -> Scorer:
    truths = truths_by_name(truth) if truth else {}

    def score(job: Job) -> Row:
        reference = truth_for(job.folder.name, job.recording, truths)
        row = finished_row(job.folder, reference, job.config.eval)
        lack = (f"{truth} holds no ground truth by this name.",) if truth and not reference else ()
        return row._replace(warnings=row.warnings + lack)

    return score


def _stored_jobs(output: Path) -> list[Job]:
    return [job for folder in sorted(output.glob("*")) if (job := Job.stored(folder))]


def _earlier_rows(output: Path) -> dict[str, Row]:
    rows = read_csv(output) if (output / "results.csv").exists() else []
    return {row.name: row for row in rows if (output / row.name).is_dir()}


def _tell(row: Row) -> None:
    score = "" if row.ate_m is None else f", ATE {row.ate_m:.3f} m"
    told = [text for text in row.warnings if row.status != "ok" or "ground truth" in text]
    say(" ".join([f"{row.name}: {row.status}{score}.", *told]), "red" * (row.status != "ok"))


def _write_table(output: Path, rows: Sequence[Row]) -> None:
    write_csv(output, rows)
    write_page(output, rows)
    for protocol in dict.fromkeys(row.protocol for row in rows if row.protocol):
        names = ", ".join(row.name for row in rows if row.protocol == protocol)
        say(f"For {names}, the protocol is {protocol}.")
    if mean := mean_text(rows):
        say(mean, "bold")
    say(f"The table is {output / 'results.csv'}, and results.html shows it with pictures.")


@contextlib.contextmanager
def _locked(output: Path) -> Iterator[None]:
    with writing(output):
        output.mkdir(parents=True, exist_ok=True)
        lock = (output / ".lock").open("ab")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"Another batch is at work in {output}. Wait for it, or choose another folder."
            ) from None
        except OSError:  # some file systems have no locks
            pass
        yield
