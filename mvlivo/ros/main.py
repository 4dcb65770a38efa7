"""The executables `mvlivo_node` and `mvlivo_play`."""

import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from typing import Any

from mvlivo.errors import MvlivoError
from mvlivo.journal import log, printable
from mvlivo.process import stop_on_signals, tune_process
from mvlivo.ros.transport import make_room_for_large_messages


def run_node() -> None:
    def serve(node: Any, stop: threading.Event) -> None:
        from mvlivo.ros.node import serve

        serve(node, stop)

    _run("mvlivo", serve)


def run_player() -> None:
    def play(node: Any, stop: threading.Event) -> None:
        from mvlivo.ros.player import play

        play(node, stop)

    _run("mvlivo_play", play)


def _run(name: str, work: Callable[[Any, threading.Event], None]) -> None:
    tune_process(is_live=True)
    make_room_for_large_messages()
    _find_room_for_logs()
    stop = stop_on_signals()
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        print(
            f"Error: {error}. Source your ROS 2 setup first; `mvlivo run` needs no ROS.",
            file=sys.stderr,
        )
        sys.exit(2)
    try:
        # The signals are ours, so that the last estimates can still go out.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy has no common base class for its errors
        print(printable(f"Error: ROS 2 refuses the arguments: {error}"), file=sys.stderr)
        sys.exit(2)
    node = rclpy.create_node(name, automatically_declare_parameters_from_overrides=True)
    log.addHandler(_RosHandler(node.get_logger()))
    log.setLevel(logging.INFO)
    try:
        work(node, stop)
    except MvlivoError as error:
        log.error("%s", error)
        sys.exit(2)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def _find_room_for_logs() -> None:
    """ROS refuses to start if it cannot make ~/.ros/log, as for a user without a home."""
    if not (os.environ.get("ROS_LOG_DIR") or os.environ.get("ROS_HOME")) and not any(
        os.access(os.path.expanduser(each), os.W_OK) for each in ("~", "~/.ros/log")
    ):
        os.environ["ROS_LOG_DIR"] = tempfile.gettempdir()


class _RosHandler(logging.Handler):
    def __init__(self, logger: Any) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(self.format(record))
        if record.levelno >= logging.ERROR:  # rclpy ties a severity to each line of code
            self._logger.error(text)
        elif record.levelno >= logging.WARNING:
            self._logger.warning(text)
        else:
            self._logger.info(text)
