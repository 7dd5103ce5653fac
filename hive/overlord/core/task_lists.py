"""Asks an overlord's drones what they are running."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from hive import limits
from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling.lender import Lender
from hive.wire.messages import ListedTask, ListTasks, TaskList

DRONE_SECONDS = 1.5
"""A drone that takes longer to answer is left out."""
LIST_BYTES = 4 * limits.MIB
"""For the tasks of the whole hive. It leaves room in a frame for a list of jobs."""


@dataclass
class GatheredTasks:
    """The answers so far to one question."""

    silent: set[str]
    """The drones that have not answered."""
    tasks: list[ListedTask] = field(default_factory=list)
    unlisted: int = 0


class TaskLists:
    """Sends ListTasks to each drone, and puts the answers together."""

    def __init__(self, context: OverlordContext, lender: Lender) -> None:
        self._context = context
        self._lender = lender
        self._numbers = count(1)
        self._open: dict[int, tuple[GatheredTasks, Callable[[GatheredTasks], None]]] = {}

    def gather(self, jobs: str, then: Callable[[GatheredTasks], None]) -> None:
        """Lists the tasks of the jobs whose ids start with `jobs`."""
        context, drones, number = self._context, self._lender.drones, next(self._numbers)
        self._open[number] = GatheredTasks(set(drones)), then
        for drone in drones.values():
            room = LIST_BYTES // (1 + len(context.ring.peers)) // len(drones)
            drone.send(ListTasks(number, jobs, room))
        context.world.later(DRONE_SECONDS if drones else 0.0, lambda: self._finish(number))

    def on_answer(self, drone: str, answer: TaskList) -> None:
        if answer.request in self._open:
            gathered, _ = self._open[answer.request]
            gathered.tasks += answer.tasks
            gathered.unlisted += answer.unlisted
            gathered.silent.discard(drone)
            if not gathered.silent:
                self._finish(answer.request)

    def _finish(self, number: int) -> None:
        if number in self._open:
            gathered, then = self._open.pop(number)
            then(gathered)
