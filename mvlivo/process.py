"""The process as a whole. The command and the node tune it; the library never does."""

import ctypes
import gc
import multiprocessing
import os
import re
import resource
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import FrameType

_ENDING_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process(is_live: bool = False) -> None:
    """Call it before NumPy is imported."""
    # On matrices and images this small, thread pools cost more than they give.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")  # a bad image gets a warning of our own
    if is_live:  # the estimator lets go of the GIL in every kernel, and must soon have it back
        sys.setswitchinterval(0.0005)
    # numba holds a million objects, and the collector would walk them far too often.
    gc.set_threshold(20_000)
    # glibc would hand each scan's arrays back to the system, and fault them in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)
        mallopt(_M_ARENA_MAX, 1)  # or the threads would each keep their own freed memory


def return_free_memory() -> None:
    """After work that needed far more than the next will."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def stop_on_signals() -> threading.Event:
    """An event that SIGINT, SIGTERM and SIGHUP set, in place of ending the process."""
    stop = threading.Event()

    def handle(_number: int, _frame: FrameType | None) -> None:
        stop.set()

    for number in _ENDING_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, handle)
    return stop


def process_apart(niceness: int) -> ProcessPoolExecutor:
    """A process that yields to this one, outlives its Ctrl-C, and ends when it does."""
    context = multiprocessing.get_context("spawn")  # a fork would copy the locks of DDS's threads
    return ProcessPoolExecutor(1, context, _stand_back, (niceness,))


def _stand_back(niceness: int) -> None:
    tune_process()
    os.nice(niceness)
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def peak_memory_mb() -> int:
    if sys.platform == "linux":  # there, getrusage would count the parent's peak too
        return round(
            int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-6
        )
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
