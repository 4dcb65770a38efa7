"""A recording as a program sees it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Measurement, image_cause, resolved
from mvlivo.runtime.warm_up import warm_up
from mvlivo.tools.point_time_trial import with_tested_point_times

PathLike = str | os.PathLike[str]


class Recording:
    """ROS 1 or ROS 2 bags of one recording, or a KITTI raw drive.

    Iterating gives its measurements in the order of their arrival, and starts over each time.
    """

    def __init__(self, inputs: PathLike | Iterable[PathLike], config: Config | None = None) -> None:
        paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
        if not paths:
            raise InputError("The list of inputs is empty. Name a bag or a KITTI drive.")
        config, self._journal = config or Config(), Journal()
        with ExitStack() as stack:
            source = stack.enter_context(open_recording(paths, config, self._journal))
            if source.faults:
                raise InputError("\n".join(source.faults))
            warm_up(for_every_case=False)
            self._source = with_tested_point_times(source, config, self._journal)
            self._files = stack.pop_all()

    @property
    def config(self) -> Config:
        """The given settings, with the topics, extrinsics and all else that the data show."""
        return self._source.config

    @property
    def seconds(self) -> float:
        return self._source.seconds

    def __iter__(self) -> Iterator[Measurement]:
        for _, measurement in self._source.read():
            if isinstance(measurement, Image):
                try:
                    measurement = measurement._replace(pixels=resolved(measurement.pixels))
                except InputError as error:
                    cause = f"{image_cause(measurement.camera)}_unreadable"
                    self._journal.drop(cause, f"Dropped an image. {error}")
                    continue
            yield measurement

    def warnings(self) -> list[str]:
        """What is wrong with the data that have been read so far."""
        return self._journal.warnings

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
