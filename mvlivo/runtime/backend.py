"""The back end, which maps or localises. Everything here may run in a process of its own."""

import contextlib
from pathlib import Path

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import OutputError
from mvlivo.extras import require
from mvlivo.journal import Journal
from mvlivo.maps import rebuilding
from mvlivo.measurements import MAP_POINT
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.atlas import Atlas
from mvlivo.results.prior_files import read_prior_map
from mvlivo.results.progress_files import write_progress
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.slam.backend_frame import BackendFrame, BackendFrameBuilder
from mvlivo.slam.corrections import Corrections, Status
from mvlivo.slam.graph import Graph
from mvlivo.slam.localisation.localiser import LocalisationResult, Localiser, PoseGuess
from mvlivo.slam.localisation.prior_map import PriorMap
from mvlivo.slam.loops.free_space import contradicts
from mvlivo.slam.mapper import Mapper, MappingResult

_PREVIEW_POINTS = 300_000


class Backend:
    def __init__(self) -> None:
        self._prior: PriorMap | None = None
        self._estimator: Mapper | Localiser

    def open(self, config: Config) -> np.ndarray:
        """Fail now on what is missing or damaged. Returns a preview of the map to localise in."""
        for module in ("gtsam", "small_gicp"):
            require(module, "slam", "SLAM and localisation")
        if not config.slam.localize:
            return np.zeros((0, 3))
        cloud = self._prior_map(config).cloud
        return cloud[:: len(cloud) // _PREVIEW_POINTS + 1]

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first scans need not wait for that."""
        config, frames = simulated_frames()
        mapper = Mapper(config, [], Graph())
        for frame in frames:
            mapper.add(frame)
        mapper.finish()
        rebuilding.corrected(np.zeros(1, MAP_POINT), mapper.corrections(mapper.closer.graph)[0])
        places = mapper.closer.places
        places.find(places.keyframes[0], np.arange(1), {0: np.eye(4)})
        contradicts(places.keyframes[0], places.keyframes[0], np.eye(4), config.map.voxel_size_m)

    def begin(self, config: Config, atlas: Atlas | None) -> None:
        if config.slam.localize:
            self._estimator = Localiser(config, self._prior_map(config))
        else:
            self._estimator = Mapper(config, *(atlas.load() if atlas else ([], Graph())))

    def add(self, frame: BackendFrame) -> Status:
        return self._estimator.add(frame)

    def checkpoint(self, path: Path | None) -> None:
        """Write the progress since the last call. The first call has no path."""
        progress = self._estimator.take_progress() if isinstance(self._estimator, Mapper) else None
        if progress is not None and path is not None:
            with contextlib.suppress(OutputError):  # the checkpoint's other files tell of that
                write_progress(path, progress)

    def corrections(self) -> tuple[Corrections, np.ndarray] | None:
        """As the graph stands, with the loops' ends."""
        mapper = self._estimator
        if isinstance(mapper, Mapper) and mapper.closer.ties:
            return mapper.corrections(mapper.closer.graph)
        return None

    def set_guess(self, guess: PoseGuess) -> None:
        if isinstance(self._estimator, Localiser):
            self._estimator.set_guess(guess)

    def finish(self) -> None:
        self._estimator.finish()

    def result(self) -> MappingResult | LocalisationResult | None:
        return self._estimator.result()

    def _prior_map(self, config: Config) -> PriorMap:
        if self._prior is None:
            path = Path(config.slam.localize)
            self._prior = read_prior_map(path, config.map.voxel_size_m)
        return self._prior


def simulated_frames() -> tuple[Config, list[BackendFrame]]:
    rig = Rig(columns=200, size=(160, 120), K=(105, 105, 80, 60))
    config = Config().updated(rig.settings())
    sequencer, frames = Sequencer(config, Journal(quiet=True)), []
    builder = BackendFrameBuilder(sequencer.queue.imu, config.imu)
    sequencer.listeners.append(lambda odometry: frames.append(builder.build(odometry)))
    for _, measurement in Simulation(rig=rig).measurements(0.3):
        sequencer.add(measurement)
    sequencer.finish()
    return config, frames
