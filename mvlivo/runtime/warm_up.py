"""Compiling or loading the kernels before real data comes."""

import contextlib
import functools
import gc
import importlib.util
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import OutputError
from mvlivo.journal import Journal, log
from mvlivo.maps.cleaning import prepare_cleaning
from mvlivo.maps.obstacles import are_obstacles
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, Scan
from mvlivo.numba_import import event
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.sampling import sampled
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio.bansac import bansac
from mvlivo.odometry.vio.consensus import essential_problem, pnp_problem
from mvlivo.odometry.vio.lucas_kanade import build_pyramid
from mvlivo.odometry.vio.own_body import BodyMask
from mvlivo.painting.colour_map import ColourMap
from mvlivo.process import return_free_memory
from mvlivo.results.picture import prepare_drawing
from mvlivo.runtime.pipeline import Pipeline
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import meadow


@functools.cache
def warm_up(for_every_case: bool = True) -> None:
    """What only some runs come to may be left until then, where a pause does no harm."""
    was_collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects that last
    try:
        with event.install_listener("numba:compile", _CompileNotice()):
            _run_two_scans()
            if for_every_case:
                _run_rare_cases()
    finally:
        if was_collecting:
            gc.enable()
    gc.collect()
    return_free_memory()
    gc.freeze()  # a full collection would walk all of numba's objects, and stall a scan


def compile_everything() -> None:
    """Also the back end's kernels, if it is installed."""
    warm_up()
    if importlib.util.find_spec("gtsam") and importlib.util.find_spec("small_gicp"):
        from mvlivo.runtime.backend import Backend

        Backend().warm_up()


def _run_two_scans() -> None:
    rig = Rig(camera_rate=10)
    pipeline = Pipeline(
        Config().updated(rig.settings()), Journal(quiet=True), None, uses_all_images=True
    )
    for _, measurement in Simulation(rig=rig).measurements(0.2):
        pipeline.add(measurement)
        if isinstance(measurement, Scan):  # these are too small to be sampled in the run
            sampled(measurement, 1000)
    pipeline.finish()


def _run_rare_cases() -> None:
    config = Config().updated(Rig().settings())
    # A start in motion, in a place where the intensities are needed.
    rig, walk = Rig(rings=16, columns=250, camera_rate=0.01, has_intensity=True), Walk(rest_s=-2)
    sequencer = Sequencer(config.updated({"mode": "lio"}), Journal(quiet=True))
    for _, measurement in Simulation(0, rig, walk, meadow).measurements(0.4):
        sequencer.add(measurement)
    sequencer.finish()

    points = np.zeros(200, MAP_POINT)
    points["position"] = np.random.default_rng(0).uniform(0, 20, (len(points), 3))
    planes = PlaneMap(0.5, budget=240)
    for shift in range(20):
        planes.insert(
            points["position"][:10] + np.full(3, 5.0 * shift), np.tile(np.eye(3), (10, 1, 1))
        )
    planes.shift(np.zeros(3), 0.0)
    body, pyramid = BodyMask(100.0), build_pyramid(np.zeros((64, 64, 3), np.uint8))
    for axis in np.eye(3):
        body.added_to(None, pyramid, axis)
    spots = np.random.default_rng(0).uniform(1, 2, (10, 3))
    rays = spots / spots[:, 2:]
    for problem in (essential_problem(rays, rays**2, 0.01), pnp_problem(spots, rays, 0.01)):
        bansac(problem, np.random.default_rng(0), 3)
    store = MapStore(0.1)
    colour_map = ColourMap(0.1, store.spill, budget=40)
    with contextlib.suppress(OutputError):  # with no temporary folder, this part compiles later
        for shift in range(20):
            colour_map.insert(spots + shift % 10, np.zeros(3), np.zeros(len(spots), np.float32))
    colour_map.take_changed()
    points["precision"][0] = 1
    for cloud in store.pieces(points, np.eye(4)):
        prepare_drawing(cloud)
    prepare_cleaning()
    are_obstacles(spots, spots, config.grid)


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            log.info("Compiling the kernels. This happens once, and takes up to a minute.")

    def on_end(self, _: Any) -> None:
        """Nothing is left to say."""
