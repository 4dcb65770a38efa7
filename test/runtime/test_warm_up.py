"""The warm-up, in a process that has loaded no kernel before."""

import sys

from bags import Layout, Recorder, write_bag
from runs import Walked, succeed

from mvlivo.sim.simulation import Rig, Simulation


def test_after_the_warm_up_nothing_is_left_to_compile(tmp_path):
    """Or the node would stall on a robot, at the first scan that takes another path."""
    dense = Walked.record(Simulation(0, Rig(columns=1200)), 3.0)
    bags = [
        write_bag(
            tmp_path / f"{name}.bag", Recorder(layout=layout, encoding=name).record(dense.events)
        )
        for name, layout in (("mono8", Layout()), ("rgb8", "livox"), ("jpeg", Layout(order=">")))
    ]
    code = """if True:
        import sys
        from functools import partial
        from pathlib import Path
        from numba.core.dispatcher import Dispatcher
        from mvlivo import Config
        from mvlivo.cli.run import run_inputs
        from mvlivo.runtime import painted_map
        from mvlivo.runtime.warm_up import warm_up

        def loaded():
            modules = [module for name, module in sys.modules.items() if name.startswith("mvlivo")]
            kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
            return {f"{k.__name__}{signature}" for k in kernels for signature in k.signatures}

        warm_up()
        before = loaded()
        painted_map.ColourMap = partial(painted_map.ColourMap, budget=40_000)  # to spill
        for bag, mode in zip(sys.argv[1:], ("livo", "livo", "livo", "lo")):
            run_inputs([Path(bag)], Config().updated({"mode": mode}), Path("out"))
        assert len(before) > 30 and loaded() == before, loaded() - before
    """
    succeed(sys.executable, "-c", code, *bags, bags[0], cwd=tmp_path)
