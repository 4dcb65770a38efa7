"""Counts the per-point kernels' vector and scalar instructions, and their reference counting."""

import os
import re
import sys
import tempfile

from mvlivo.process import tune_process


def main() -> None:
    tune_process()
    with tempfile.TemporaryDirectory() as cache:  # a cached kernel has no assembly to show
        os.environ["NUMBA_CACHE_DIR"] = cache
        from numba.core.dispatcher import Dispatcher

        from mvlivo.runtime.warm_up import warm_up

        warm_up()
    print(f"{'kernel':44} {'packed':>7} {'scalar':>7} {'increfs':>8}")
    for name, module in sorted(sys.modules.items()):
        for kernel in (
            vars(module).values()
            if re.match(r"mvlivo\.odometry\.(lio|vio)|.*voxel_table", name)
            else ()
        ):
            if (
                isinstance(kernel, Dispatcher)
                and kernel.py_func.__module__ == name
                and kernel.signatures
            ):
                body = kernel.inspect_asm(kernel.signatures[0]).partition(".Lfunc_end")[0]
                patterns = (rf"\sv?(?:add|sub|mul|div|fn?m\w+){form}[sd]\s" for form in "ps")
                packed, scalar = (len(re.findall(pattern, body)) for pattern in patterns)
                increfs = len(re.findall(r"lock\s+inc|NRT_incref", body))
                if packed + scalar > 8:
                    title = f"{name.rpartition('.')[2]}.{kernel.__name__}"
                    print(f"{title:44} {packed:7} {scalar:7} {increfs:8}")


if __name__ == "__main__":
    main()
