"""The thread that takes the sensors' messages from DDS.

For each message, rclpy's executor builds a wait set of the whole node, in Python, and the estimator
cannot run meanwhile. Its EventsExecutor builds none, but Jazzy's crashes on a service that awaits.
So this uses rclpy's private wait set, and leaves the work to the executor if that has changed.
"""

import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.exceptions import InvalidHandle
from rclpy.node import Node

from mvlivo.journal import log

_ROUND_S = 0.05  # after which a new subscription, or the end, is noticed


class _HiddenGroup(MutuallyExclusiveCallbackGroup):
    is_hidden = True

    def can_execute(self, entity: Any) -> bool:
        # QoS events too: in Fast DDS, each message wakes whoever waits for those.
        return not self.is_hidden and super().can_execute(entity)


class Receiver:
    """It serves the subscriptions in its `group`, which the executor then passes over."""

    def __init__(self, node: Node) -> None:
        self.group = _HiddenGroup()
        self._node, self._stopping = node, threading.Event()
        self._thread = threading.Thread(target=self._work, name="mvlivo-receive", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _work(self) -> None:
        try:
            self._serve()
        except Exception as error:  # rclpy promises nothing of its private parts
            self.group.is_hidden = False
            log.warning(
                "This rclpy's wait set is not as expected (%r); that costs some CPU.", error
            )

    def _serve(self) -> None:
        while not self._stopping.is_set():
            with ExitStack() as in_use:  # a subscription is not destroyed before it is let go
                held = []
                for subscription in list(self._node.subscriptions):
                    if subscription.callback_group is self.group:
                        with suppress(InvalidHandle):
                            in_use.enter_context(subscription.handle)
                            held.append(subscription)
                if held:
                    self._take_for_a_round(held)
                else:
                    self._stopping.wait(_ROUND_S)

    def _take_for_a_round(self, subscriptions: list[Any]) -> None:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        context: Any = self._node.context.handle
        end = time.monotonic() + _ROUND_S
        wait_set = rclpy_implementation.WaitSet(len(subscriptions), 0, 0, 0, 0, 0, context)
        while (left_s := end - time.monotonic()) > 0:
            wait_set.clear_entities()
            for subscription in subscriptions:
                wait_set.add_subscription(subscription.handle)
            wait_set.wait(round(1e9 * left_s))
            ready = wait_set.get_ready_entities("subscription")
            for subscription in subscriptions:
                handle = subscription.handle
                if handle.pointer in ready and (
                    taken := handle.take_message(subscription.msg_type, subscription.raw)
                ):
                    subscription.callback(taken[0])
