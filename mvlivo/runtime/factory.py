"""Making the pipeline that a configuration asks for."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError
from mvlivo.journal import Journal, log
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline

if TYPE_CHECKING:
    from mvlivo.runtime.corrected import CorrectedPipeline


class PipelineFactory:
    """Holds what outlasts a run: the back end's process, and the lock on the atlas."""

    def __init__(self, config: Config, live: bool) -> None:
        """Raises at once if the back end or its map cannot be had."""
        slam = config.slam
        self.prior_cloud = np.zeros((0, 3))  # a preview of the map to localise in
        self.corrected: CorrectedPipeline | None = None  # the last one made
        self._host = self._writer = None
        if not (slam.enabled or slam.atlas or slam.localize):
            return
        # Imported late, so that odometry alone starts as fast as it can.
        from mvlivo.results.atlas import AtlasWriter
        from mvlivo.runtime.backend import Backend, rehearsal_samples
        from mvlivo.runtime.backend_process import BackendProcess

        try:
            self._host = BackendProcess(apart=live)
            self.prior_cloud = self._host.call(Backend.open, config).result()
            is_cloud = Path(slam.localize).is_file()
            if is_cloud and not (live or slam.initial_pose):
                raise ConfigError(
                    f"{slam.localize} is a plain cloud, in which a place cannot be recognised. "
                    "Give the start as -s 'slam.initial_pose=[x, y, z, yaw_deg]', or use an atlas."
                )
            if slam.atlas:
                self._writer = AtlasWriter(Path(slam.atlas), config.map.voxel_size_m)
                self._writer.read().check_points()
                self._writer.read().load()
            log.info("Preparing the back end; the first time, that takes a minute or two.")
            if live:  # here too, for the kernels that make the samples
                rehearsal_samples()
            self._host.call(Backend.rehearse).result()
        except BaseException:
            self.close()
            raise

    def make(self, config: Config, journal: Journal, folder: ResultFolder | None) -> Pipeline:
        if self._host is None:
            return Pipeline(config, journal, folder)
        from mvlivo.runtime.corrected import CorrectedPipeline

        self._host.revive()
        self.corrected = CorrectedPipeline(config, journal, folder, self._host, self._writer)
        return self.corrected

    def close(self) -> None:
        for held in (self._host, self._writer):
            if held is not None:
                held.close()
