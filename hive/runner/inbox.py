"""The tasks that the drone has sent to this runner, and the choice of which one to begin.

The drone sends tasks in batches, and can take back those that have not begun. So a task begins only
when the runner has read its ticket from a pipe, which the drone empties to take tasks back.
"""

import os
from collections import deque

from .drone_pipes import DronePipes
from .protocol import Assignment, Resolved, Run, TupleAnswer, WaitProbe
from .task import RunnerTask


class NoMoreOrders(BaseException):
    """The drone has closed the pipe of orders, which tells an idle runner to exit."""


class Inbox:
    """Reads the drone's orders: it queues tasks, and hands subtasks' outcomes to their parents."""

    def __init__(self, pipes: DronePipes, running: list[RunnerTask]) -> None:
        self.inline: deque[Run] = deque()
        """Subtasks to run at once, on the stack of the parent that waits for them."""
        self.slots_for = 0
        """The latest `Resolved.slots_for`."""
        self.tuple_answers: dict[int, list[TupleAnswer]] = {}
        """By request: those that have come for each open question."""
        self.probe = 0
        """The number of a WaitProbe that has not been dealt with."""
        self._pipes = pipes
        self._running = running
        self._queued: deque[tuple[Run, Assignment]] = deque()
        self._half_of_batch = 0

    def next_task(self) -> tuple[Run, Assignment]:
        """Waits for a ticket, and returns the task that it is for."""
        while (serial := self._pipes.take_ticket()) is None:
            # Tickets are written before their orders, so these were all taken back.
            self._queued.clear()
            self.inline.clear()
            self._pipes.wake_drone_if_needed()
            self.receive(None)
        while True:
            while not self._queued:
                self.receive(None)
            run, assignment = self._queued.popleft()
            if assignment[0] == serial:
                return run, assignment

    def needs_refill(self) -> bool:
        """Whether the batch is just half done or all done, when the drone should send more."""
        return len(self._queued) in (0, self._half_of_batch)

    def receive(self, timeout: float | None) -> bool:
        """Takes in the orders that come within the timeout, and says whether there were any."""
        orders = self._pipes.read_orders(timeout)
        if orders is None:
            if self._running:
                os._exit(0)  # The drone is gone, and the task could only wait for ever.
            raise NoMoreOrders
        for order in orders:
            if isinstance(order, Resolved):
                self._resolve(order)
                self.slots_for = max(self.slots_for, order.slots_for)
            elif isinstance(order, TupleAnswer):
                self.tuple_answers.get(order.request, []).append(order)
            elif isinstance(order, WaitProbe):
                self.probe = order.number
            elif order.inline:
                self.inline.append(order)
            else:
                self._queued += [(order, assignment) for assignment in order.tasks]
                self._half_of_batch = len(self._queued) // 2
        return bool(orders)

    def _resolve(self, order: Resolved) -> None:
        for task in reversed(self._running):
            if task.serial == order.parent and task.subtasks:
                for id, value, blobs, fault in order.outcomes:
                    task.subtasks.resolve(id, (value, tuple(blobs)), fault)
                return
