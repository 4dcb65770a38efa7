"""Compiling or loading the kernels before real data comes."""

import gc
from typing import Any

import numpy as np
from numba.core import event

from mvlivo.config.schema import Config
from mvlivo.journal import Journal, log
from mvlivo.lio.plane_map import PlaneMap
from mvlivo.pipeline import Pipeline
from mvlivo.sim.simulation import Rig, Simulation


def warm_up() -> None:
    """Run two simulated scans, and overfill a plane map, as a long run would."""
    with event.install_listener("numba:compile", _CompileNotice()):
        rig = Rig(size=(160, 120), K=(105, 105, 80, 60))
        pipeline = Pipeline(Config().updated(rig.settings()), Journal(), None)
        for _, measurement in Simulation(rig=rig).measurements(0.2):
            pipeline.add(measurement)
        pipeline.finish()
        pipeline.overview(10, np.eye(4))

        points = pipeline.sequencer.colour_map.points
        planes = PlaneMap(0.5, budget=240)
        for start in range(0, 200, 10):
            planes.insert(
                points["position"][start::200].astype(float)[:10], np.tile(np.eye(3), (10, 1, 1))
            )
    del pipeline, planes, points
    gc.collect()
    gc.freeze()  # a full collection would walk all of numba's objects, and stall a scan


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            log.info("Compiling the kernels. This happens once, and takes up to a minute.")

    def on_end(self, _: Any) -> None:
        """Nothing is left to say."""
