"""The command line as a batch's worker starts it: it ends when that worker does."""

import os
import sys
import threading

from mvlivo.cli.main import main


def _end_with_worker() -> None:
    """Or it would go on writing beside the worker that repeats it."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_worker, daemon=True).start()
    main()
