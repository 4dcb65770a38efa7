"""`mvlivo import`."""

from collections.abc import Sequence
from pathlib import Path

from mvlivo.cli.terminal import say
from mvlivo.config.files import parse_assignment, to_yaml
from mvlivo.config.importers import import_files
from mvlivo.config.schema import Config, settings
from mvlivo.results.export.destination import draft_of

_NEEDED = ("lidar.T_imu_lidar", "camera.T_imu_camera", "camera.K")


def import_to_file(
    files: Sequence[Path], base: Config, assignments: list[str], camera: str, output: Path
) -> None:
    config, kinds = import_files(files, base, camera)
    config = config.updated(dict(map(parse_assignment, assignments)))
    with draft_of(output) as draft:
        draft.write_bytes(to_yaml(config, with_defaults=False).encode())
    for path, kind in zip(files, kinds, strict=True):
        say(f"Read {path} as {kind}.")
    say(f"Wrote {output}; try it with `mvlivo check`.")
    if unset := [
        setting.key for setting in settings(config) if setting.key in _NEEDED and not setting.value
    ]:
        say(f"It lacks {', '.join(unset)}, so that must come from /tf_static or CameraInfo.")
