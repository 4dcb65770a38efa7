"""The node: its parameters, services and timers, around the worker."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

import rclpy.task
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_srvs.srv import Trigger

from mvlivo.config.schema import Config
from mvlivo.journal import log
from mvlivo.results.folder import ResultFolder
from mvlivo.ros.diagnostics import Diagnostics
from mvlivo.ros.parameters import declare_config
from mvlivo.ros.worker import Worker
from mvlivo.runtime.backend_process import BackendProcess
from mvlivo.runtime.pipeline import open_backend
from mvlivo.runtime.warm_up import warm_up

_SEARCH_S, _WATCH_S = 0.05, 0.5  # how often the graph is read before a run, and during one


def serve(node: Node, stop: threading.Event) -> None:
    config = declare_config(node)
    with open_backend(config, live=True) as backend:
        _spin(node, config, backend, stop)


def _spin(
    node: Node, config: Config, backend: BackendProcess | None, stop: threading.Event
) -> None:
    folder = ResultFolder(Path(config.ros.output)) if config.ros.output else None
    warm_up()
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    worker = Worker(node, config, folder, backend)
    try:
        _offer(node, executor, "~/save", worker, worker.save)
        _offer(node, executor, "~/reset", worker, worker.reset)
        _start_timers(node, worker)
        log.info("Ready.")
        while not stop.is_set():
            executor.spin_once(timeout_sec=0.1)
    finally:
        worker.close()


def _start_timers(node: Node, worker: Worker) -> None:
    def refresh() -> None:
        preparing = worker.pipeline is None
        worker.subscriptions.refresh(needs_calibration=worker.needs_calibration)
        graph_timer.timer_period_ns = round(1e9 * (_SEARCH_S if preparing else _WATCH_S))

    steady = Clock(clock_type=ClockType.STEADY_TIME)  # simulated time stands still without a bag
    graph_timer = node.create_timer(_SEARCH_S, refresh, clock=steady)
    node.create_timer(1.0, Diagnostics(node, worker).publish, clock=steady)


def _offer(
    node: Node,
    executor: SingleThreadedExecutor,
    name: str,
    worker: Worker,
    action: Callable[[], Future[str]],
) -> None:
    """A service that waits for the worker without holding up the sensors' callbacks."""

    async def done(future: Future) -> None:
        signal: rclpy.task.Future = rclpy.task.Future(executor=executor)
        future.add_done_callback(lambda _: signal.set_result(None))
        await signal

    async def respond(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            await done(started := worker.request(action))
            await done(written := started.result())
            response.success, response.message = True, written.result()
        except Exception as error:  # the caller is told, whatever it was
            response.success, response.message = False, str(error)
        return response

    # In a group of its own: a callback that waits blocks all others in its group.
    node.create_service(Trigger, name, respond, callback_group=MutuallyExclusiveCallbackGroup())
