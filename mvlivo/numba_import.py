"""numba, imported so that an old `coverage` on the path cannot stop it.

numba builds on the internals of any `coverage` that it finds, and fails on those before 7.6.1
(numba/numba#10239). A ROS 2 machine has such a one, since apt's colcon brings it.
"""

import os
import sys

# Only the coverage of compiled code needs the two to meet.
_hide = "NUMBA_JIT_COVERAGE" not in os.environ
_loaded = sys.modules.get("coverage")
if _hide:
    sys.modules["coverage"] = None  # type: ignore[assignment]  # so that importing it fails
try:
    import numba
    from numba.core import cgutils, event
    from numba.core.compiler import Compiler
    from numba.core.targetconfig import ConfigStack
    from numba.extending import intrinsic, register_jitable
finally:
    if _loaded is not None:
        sys.modules["coverage"] = _loaded
    elif _hide:
        del sys.modules["coverage"]

__all__ = ["Compiler", "ConfigStack", "cgutils", "event", "intrinsic", "numba", "register_jitable"]
