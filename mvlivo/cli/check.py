"""`mvlivo check`."""

from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from mvlivo.cli.terminal import say
from mvlivo.config.schema import Config, settings
from mvlivo.errors import InputError
from mvlivo.inputs.opening import open_recording
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.journal import Journal
from mvlivo.results.folder import whole_file
from mvlivo.runtime.warm_up import warm_up
from mvlivo.tools.inspection import inspect
from mvlivo.tools.point_time_trial import with_tested_point_times

_TUNING = ("noise", "walk", "range", "refine", "drop", "downscale", "optional")


def check_inputs(paths: Sequence[Path], config: Config, overlay: Path) -> None:
    journal = Journal(quiet=True)
    with open_recording(paths, config, journal) as recording:
        _section("Contents", recording.contents)
        warm_up(for_every_case=False)
        recording = with_tested_point_times(recording, config, journal)
        inspection = inspect(recording, journal)
    _section(f"Streams, over {recording.seconds:.1f} s", inspection.streams)
    _section("A run would use", _rig(recording.config))
    findings = inspection.findings
    faults = [*recording.faults, *(each.text for each in findings if each.outcome == "fault")]
    untested = [each for each in findings if each.outcome == "skipped"]
    for outcome, text, _, _ in findings:
        if outcome != "fault":
            say(f"{outcome.capitalize()}: {text}", "" if outcome == "passed" else "yellow")
    sensors = sensors_in_use(recording.config)
    present = [sensor for sensor in sensors if sensor.name in inspection.streams]
    for sensor in sensors if not faults else ():
        if sensor not in present:
            text = f"There is no {sensor.name} data in this stretch. Choose another with --start."
            is_spare = sensor.is_dispensable(present) and sensor.is_optional(recording.config)
            faults += [journal.text(f"no_{sensor.name}") or text] * (not is_spare)
    faults += filter(None, [journal.text("no_wheel")])
    if inspection.overlay is not None:
        with whole_file(overlay) as file:
            Image.fromarray(inspection.overlay).save(file, "png")
        say(f"The overlay is {overlay}; the points' edges should meet the image's.")
    for warning in journal.texts.values():
        if warning not in faults:
            say(f"Warning: {warning}", "yellow")
    for fault in (faults := list(dict.fromkeys(faults))):
        say(f"Fault: {fault}", "red")
    if faults:
        raise InputError(
            f"Found {len(faults)} fault{'s' * (len(faults) > 1)}; each is listed with its remedy."
        )
    if untested:
        say(
            f"Nothing stops a run, but {len(untested)} of the tests were skipped. For all of "
            "them, give --start a stretch in which the rig turns about all its axes.",
            "yellow",
        )
    elif journal.warnings:
        say("Nothing stops a run, but read the warnings.", "yellow")
    else:
        say("No fault found.", "green")


def _rig(config: Config) -> dict[str, str]:
    sections = ("mode", *(f"{sensor.name}." for sensor in sensors_in_use(config)))
    return {
        setting.key: _shown(setting.value)
        for setting in settings(config)
        if setting.key.startswith(sections) and not any(word in setting.key for word in _TUNING)
    }


def _shown(value: object) -> str:
    if value in ((), "", "auto"):
        return "-"
    if not isinstance(value, tuple):
        return str(value)
    rows = (value[:4], value[4:8], value[8:12]) if len(value) == 16 else (value,)
    return "; ".join(" ".join(f"{round(number, 5) + 0.0:g}" for number in row) for row in rows)


def _section(title: str, rows: dict[str, str]) -> None:
    if not rows:
        return
    say(title, "bold")
    width = max(map(len, rows))
    for name, text in rows.items():
        say(f"  {name:{width}}  {text}")
