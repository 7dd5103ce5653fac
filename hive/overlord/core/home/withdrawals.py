"""At a job's home: cancels the root tasks that a client has withdrawn, unless they have begun."""

from itertools import islice

from hive import limits
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.takers import Taker
from hive.wire import decisions
from hive.wire.messages import Withdraw
from hive.wire.ranges import Ranges, Spans, spans_of
from hive.wire.tasks import CANCELLED, root_id


class Withdrawals:
    """A task that is lent is asked for. Its taker gives it back only if it has not begun."""

    def __init__(self, replica: Replica, queue: JobQueue) -> None:
        self._replica = replica
        self._queue = queue
        self._tasks = Ranges()

    def add(self, tasks: Spans) -> None:
        for span in tasks:
            self._tasks.add(*span)
        self.apply(Ranges(tasks))

    def apply(self, ask_for: Ranges | None = None) -> None:
        """Call when tasks may have come back. Takers are asked again for those in `ask_for`."""
        state, queue = self._replica.state, self._queue
        if not self._tasks or queue.paused:
            return
        for ended in [done for span in self._tasks.spans() for done in state.done.within(*span)]:
            self._tasks.remove(*ended)
        unstarted: list[int] = []
        lent: dict[Taker, list[int]] = {}
        for index in Ranges(
            known for span in self._tasks.spans() for known in state.known.within(*span)
        ):
            entry = queue.entries.get(root_id(index))
            if not (entry and entry.takers):
                unstarted.append(index)
            elif ask_for is not None and index in ask_for:
                for taker in entry.takers:
                    lent.setdefault(taker, []).append(index)
        for taker, indexes in lent.items():
            taker.send(Withdraw(queue.job, spans_of(indexes)))
        rest = iter(unstarted)
        while batch := list(islice(rest, limits.BATCH_TASKS)):
            self.cancel(batch)

    def apply_and_ask(self) -> None:
        """Call when tasks may be with takers that have not been asked."""
        self.apply(self._tasks)

    def cancel(self, indexes: list[int]) -> None:
        decisions.note_tasks(self._queue.job, map(root_id, indexes), "withdrawn before it began")
        self._replica.fail(indexes, CANCELLED)
