"""The tuple space under plain `python script.py`."""

import os
import sys
import warnings
from itertools import count
from typing import TYPE_CHECKING

from tasksupport._space.table import Description, Row, TupleTable, Waiter, tuple_id
from tasksupport._space.task import SpaceReply, Verb

if TYPE_CHECKING:
    from tasksupport._plain import PlainTask
    from tasksupport._space.turns import Turns

_table = TupleTable()
_requests = count(1)


class PlainSpacePort:
    """The `SpacePort` of a task that runs in the user's own process."""

    def __init__(self, task: "PlainTask", turns: "Turns") -> None:
        self._task = task
        self._turns = turns
        self._blocks: dict[int, tuple[bytes, list[Row]]] = {}
        processes = sys.modules.get("multiprocessing")
        if "HIVE_RUNNER" in os.environ or (processes and processes.parent_process()):
            raise _other_process()
        if task.parent is None and "hive.client.session.session" in sys.modules:
            warnings.warn(
                "This program has a tuple space of its own, which the tasks that it submits to a "
                "hive do not see. Use the space from a task, such as one that spawns the others.",
                RuntimeWarning,
                stacklevel=5,
            )

    def add(self, block: int, row: Row) -> None:
        self._check_process()
        with self._turns.changed:
            if block:
                taken, rows = self._blocks[block]
                rows.append((tuple_id(taken, row[0]), *row[1:]))
            else:
                _table.apply((), [(tuple_id(self._task.id, row[0]), *row[1:])])
                self._turns.changed.notify_all()

    def ask(self, verb: Verb, pattern: Description, text: str, timeout: float | None) -> SpaceReply:
        self._check_process()
        if self._turns.is_another_overdue():
            self.give_way()
        found: list[Row] = []
        waiter, deadlock = Waiter(pattern, verb == "take", found.append), ""
        with self._turns.changed:
            request = next(_requests)
            if verb == "scan":
                return SpaceReply(request, [row[2] for row in _table.scan(pattern)])
            if row := _table.find(pattern, waiter.takes):
                found.append(row)
            else:
                _table.add_waiter(waiter)
        try:
            if not found:
                deadlock = self._turns.wait(self._task, found.__len__, timeout, text)
        except BaseException:
            self._stop_waiting(waiter, found, keep=False)
            raise
        self._stop_waiting(waiter, found, keep=True)
        if found and waiter.takes:
            self._blocks[request] = found[0][0], []
        return SpaceReply(request, [row[2] for row in found], deadlock)

    def end_block(self, block: int, erase: bool, nested: bool) -> None:
        if (held := self._blocks.pop(block, None)) is None:
            return  # The task has ended.
        with self._turns.changed:
            if erase:
                _table.apply(held[:1], held[1])
            _table.release(held[0])
            self._turns.changed.notify_all()

    def flush(self) -> None:
        pass

    def give_way(self) -> None:
        self._turns.wait(self._task, bool, 0)

    def go_on(self) -> None:
        pass

    def _stop_waiting(self, waiter: Waiter, found: list[Row], keep: bool) -> None:
        with self._turns.changed:
            if not found:
                _table.remove_waiter(waiter)
            elif waiter.takes and not keep:
                _table.release(found[0][0])

    def _check_process(self) -> None:
        if os.getpid() != self._turns.pid:
            raise _other_process()


def _other_process() -> RuntimeError:
    return RuntimeError(
        "Only a task's own process can use the tuple space, not one that it has started. "
        "Use threads or tasksupport.spawn instead, and run the script without --shell."
    )
