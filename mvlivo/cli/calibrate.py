"""`mvlivo calibrate`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from mvlivo.cli.terminal import say
from mvlivo.config.files import to_yaml
from mvlivo.config.schema import CAMERAS, Config
from mvlivo.config.sections import ReplayConfig
from mvlivo.errors import ConfigError, InputError
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.results.export.destination import draft_of
from mvlivo.results.folder import whole_file
from mvlivo.results.overlays import stacked
from mvlivo.results.picture import labelled
from mvlivo.runtime.warm_up import warm_up
from mvlivo.tools.calibration import HOW_TO_MOVE, Calibration
from mvlivo.tools.comparison import other_view
from mvlivo.tools.extrinsic import extrinsic_key, given_extrinsic
from mvlivo.tools.point_time_trial import with_tested_point_times

_PARTS = ("rotation", "deg", 180 / np.pi), ("position", "mm", 1e3), ("time offset", "ms", 1e3)


def calibrate_inputs(paths: Sequence[Path], config: Config, output: Path) -> None:
    if config.mode == "lo":
        raise ConfigError("The mode is lo, which has no IMU to calibrate against. Use lio or livo.")
    journal, failures = Journal(), []
    with draft_of(output) as draft, open_recording(paths, config, journal) as recording:
        warm_up(for_every_case=False)
        calibration = Calibration(with_tested_point_times(recording, config, journal, True), say)
        for lidar in reversed(calibration.config.lidars):  # the cameras go by the first one's path
            calibration.find_lidar(lidar)
        for camera in calibration.config.cameras:
            try:
                calibration.find_camera(camera)
            except InputError as error:  # what is known of the other sensors is kept
                failures.append(str(error))
        draft.write_bytes(to_yaml(_result(calibration), with_defaults=False).encode())
    for line, style in _findings(calibration):
        say(line, style)
    if calibration.overlays:
        pictures = [_before_and_after(calibration, name) for name in calibration.overlays]
        with whole_file(picture := output.with_name(f"{output.stem}_overlay.png")) as file:
            Image.fromarray(stacked(pictures)).save(file, "png")
        say(f"The picture is {picture}; the points' edges should meet the image's.")
    say(f"Wrote {output}. Use it with -c, or as the node's config.", "green")
    if failures:
        raise InputError(f"{' '.join(failures)} The file holds the rest.")


def _result(calibration: Calibration) -> Config:
    """The given settings, with those that were found."""
    found = calibration.config
    values = {
        f"imu.{key}": getattr(found.imu, key)
        for key in ("accel_unit", "accel_axes", "gyro_unit", "gyro_scale")
    }
    for name, extrinsic in calibration.found.items():
        values[extrinsic_key(name)] = np.round(extrinsic.T_imu_sensor, 7) + 0.0
        values[f"{name}.time_offset_s"] = getattr(found, name).time_offset_s
        if (camera := found.cameras.get(name)) is not None:
            values |= {f"{name}.K": camera.K, f"{name}.readout_time_s": camera.readout_time_s}
    values |= {f"replay.{key}": value for key, value in vars(ReplayConfig()).items()}
    return calibration.given.updated(values)


def _findings(calibration: Calibration) -> Iterator[tuple[str, str]]:
    config, has_gaps = calibration.config, False
    yield (
        f"IMU: {config.imu.gyro_unit} and {config.imu.accel_unit}, axes {config.imu.accel_axes}",
        "",
    )
    for name, found in sorted(calibration.found.items(), key=lambda item: item[0] in CAMERAS):
        given, T = given_extrinsic(calibration.given, name), found.T_imu_sensor
        yield f"{extrinsic_key(name)} and {name}.time_offset_s", "bold"
        yield from (("  " + " ".join(f"{value:9.5f}" for value in row), "") for row in T[:3])
        yield f"  {found.time_offset:9.5f} s", ""
        for part, (title, unit, factor) in enumerate(_PARTS):
            if (sigma := found.sigma(part)) is not None:
                change = given and factor * np.linalg.norm(given.change_to(found)[part])
                moved = f", and {change:.3g} {unit} from the given one" if given else ""
                yield f"  Its {title} has a sigma of {factor * sigma:.2g} {unit}{moved}.", ""
            for direction in found.unobservable(part):
                axis = f" on the IMU's axis {(direction.round(2) + 0).tolist()}" * (part < 2)
                kept = "stays as given" if given or part == 2 else "is a guess; measure it by hand"
                yield f"  Its {title}{axis} is unobservable in this motion, and {kept}.", "yellow"
                has_gaps = True
        if name in calibration.optics_sigmas:
            values = *config.cameras[name].K, config.cameras[name].readout_time_s
            titles, sigmas = (
                ("fx", "fy", "cx", "cy", "readout_time_s"),
                calibration.optics_sigmas[name],
            )
            for title, value, sigma in zip(titles, values, sigmas, strict=True):
                how = (
                    "unobservable, so as given"
                    if np.isnan(sigma)
                    else f"with a sigma of {sigma:.2g}"
                )
                yield f"  {title} is {value:g}, {how}.", ""
    if has_gaps:
        yield f"To find the rest: {HOW_TO_MOVE}", "yellow"


def _before_and_after(calibration: Calibration, name: str) -> np.ndarray:
    overlay, given = calibration.overlays[name], calibration.given
    assert overlay.frame is not None and overlay.frame.image is not None
    after, title = overlay.draw(), "Before"
    camera, lidar = (given_extrinsic(given, each) for each in (name, "lidar"))
    if camera and lidar:
        before = overlay.draw(
            *other_view(overlay, calibration.config, camera, lidar, given.named_cameras[name].K)
        )
    else:
        before = np.array(Image.fromarray(overlay.frame.image.frame.rgb).resize(after.shape[1::-1]))
        title = "Before: no extrinsic was given, so the points have no place"
    titles = {10: f"{name}. {title}", len(before) + 10: "After"}
    return np.array(labelled(np.vstack([before, after]), titles))
