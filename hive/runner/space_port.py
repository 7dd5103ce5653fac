"""A task's way to its job's tuple space: events to the drone, and the drone's answers."""

from itertools import count
from typing import TYPE_CHECKING

from tasksupport._space.table import Description, Row, weight_of
from tasksupport._space.task import SpaceReply, Verb

from .drone_pipes import DronePipes
from .inbox import Inbox
from .protocol import BlockEnded, TimedOut, TupleAdded, TupleAnswer, TuplesWanted, UserNotice
from .task import RunnerTask

if TYPE_CHECKING:
    from .host import RunnerHost

_SYNC_BYTES = 256 * 1024
"""After adding this much, a task waits until the job's home has it."""
_MOMENT_SECONDS = 0.001
_NOTHING: Description = (), ()
"""A pattern that no tuple matches."""
_RESTORED_FILES = (
    "a task went on from the files of --checkpoint, which do not say what fouts it had made. One "
    "that equals an earlier one is dropped as a repeat: give each tuple a field that sets it apart"
)

_requests = count(1)


class RunnerSpacePort:
    """The `tasksupport._space.task.SpacePort` of a task in a runner."""

    def __init__(
        self, host: "RunnerHost", pipes: DronePipes, inbox: Inbox, task: RunnerTask
    ) -> None:
        self._host = host
        self._pipes = pipes
        self._inbox = inbox
        self._task = task
        self._unsynced = 0
        self._is_flushed = True
        self._block_weights: dict[int, int] = {}
        self._must_warn = bool(task.run.checkpoint) and task.last_checkpoint is None

    def add(self, block: int, row: Row) -> None:
        # The home takes a tuple only after its blobs, and a subtask must not get there first.
        weight = _SYNC_BYTES if row[3] else weight_of(row)
        self._pipes.report(TupleAdded(self._task.serial, block, row), wake=not block)
        if block:
            self._block_weights[block] = self._block_weights.get(block, 0) + weight
            return
        if self._must_warn:
            self._must_warn = False
            self._pipes.report(UserNotice(self._task.serial, _RESTORED_FILES, "warning"))
        self._note_published(weight)

    def end_block(self, block: int, erase: bool, nested: bool) -> None:
        weight = self._block_weights.pop(block, 0)
        if not self._pipes.forked():  # A child that leaves its parent's block decides nothing.
            self._pipes.report(BlockEnded(self._task.serial, block, erase, nested))
            self._note_published(weight if erase else 0)

    def ask(self, verb: Verb, pattern: Description, text: str, timeout: float | None) -> SpaceReply:
        """The slot stays the task's until the home has said that nothing matches yet."""
        host, task, request = self._host, self._task, next(_requests)
        if not host.is_running(task):
            raise RuntimeError("The task that this thread belongs to has ended.")
        answers: list[TupleAnswer] = []

        def is_answered() -> bool:
            return answers[-1].state != "waiting"

        self._inbox.tuple_answers[request] = answers
        try:
            self._pipes.report(
                TuplesWanted(task.serial, request, verb, pattern, text, timeout != 0)
            )
            host.wait_keeping_slot(answers.__len__)
            if not is_answered():
                host.wait(task, is_answered, None, timeout)
                if not is_answered():
                    self._pipes.report(TimedOut(task.serial, request))
                    host.wait_keeping_slot(is_answered)
                if pattern is not _NOTHING:
                    host.resume(task)
        except BaseException:
            self.end_block(request, False, False)
            raise
        finally:
            del self._inbox.tuple_answers[request]
        answer = answers[-1]
        if answer.state == "refused":
            raise RuntimeError(answer.text)
        return SpaceReply(request, answer.values, answer.text)

    def flush(self) -> None:
        """The drone reads checkpoints from files, which could overtake the events in the pipe."""
        if not self._is_flushed:
            self._is_flushed = True
            self.ask("sync", _NOTHING, "", 0)

    def give_way(self) -> None:
        """Frees the slot by a short wait in the space, which also has a crowded drone make room."""
        self.ask("read", _NOTHING, "", _MOMENT_SECONDS)

    def go_on(self) -> None:
        self._host.resume(self._task)

    def _note_published(self, weight: int) -> None:
        self._unsynced += weight
        self._is_flushed = False
        if self._unsynced >= _SYNC_BYTES:
            self._unsynced = 0
            self.ask("sync", _NOTHING, "", None)
