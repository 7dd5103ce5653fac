"""A drone's part in a job's tuple space: it passes questions to the home, and writes the changes.

A question follows this drone's earlier records to the home, so a task finds what it has added. The
tuples that a `fin` block adds wait here, and are written with the erasure when the block ends.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runner import Runner
from hive.drone.core.subtasks import copies
from hive.drone.core.tasks import LocalTask
from hive.ring.fetching import Fetcher
from hive.runner.protocol import (
    BlockEnded,
    TimedOut,
    TupleAdded,
    TupleAnswer,
    TupleEvent,
    TuplesWanted,
)
from hive.wire.codec import pack, unpack
from hive.wire.messages import AskTuples, ClaimTuples, EndWait, ReturnTuple, TuplesFound
from hive.wire.records import RecordName, TupleChange, Tuples
from hive.wire.world import TransferFailure
from tasksupport._space.table import Row, tuple_id, weight_of

NESTED_SECONDS = 0.05
"""How long an inner block's change waits for the outer block to end, as in `with a, b:`."""
TURN_SECONDS = 0.25
"""Once a task has waited this long for its slots, one that asks for a tuple frees its own. Or a
worker that always finds work would hold up for ever a tuple that another has been given."""
RECORD_BYTES = 4 * 1024**2
"""Changes are not put together beyond this, so that even with a full block they fit a frame."""
_NO_TAKING = (
    "fin cannot be used with {}, since the runs of one task would take different tuples. "
    "Leave that option out: a lost task runs again without it."
)


@dataclass(eq=False)
class TupleRequest:
    """A task's question, and then the block in which the task has the tuple that it took."""

    runner: Runner
    local: LocalTask
    event: TuplesWanted
    number: int = 0
    """Under which the home has the question. It is 0 before that, and once it is answered."""
    waits: bool = False
    """The home has said that nothing matches yet."""
    timed_out: bool = False
    abandoned: bool = False
    rows: list[Row] = field(default_factory=list)
    """Those of the answer so far, and then those that the block has added."""
    taken: bytes = b""


class DroneSpace:
    """The questions, blocks and unwritten changes of one job's tasks on this drone."""

    def __init__(self, context: DroneContext, job: LocalJob) -> None:
        self.asked: dict[int, TupleRequest] = {}
        """By the number that the home knows."""
        self.fetching = 0
        """The answers that wait here for their blobs."""
        self._context = context
        self._job = job
        self._outbox = job.reporter.outbox
        self._fetcher = Fetcher(context.world, context.uplink, context.blobs, 1)
        self._requests: dict[LocalTask, dict[int, TupleRequest]] = {}
        self._held_back: list[TupleRequest] = []
        self._in_grace: dict[LocalTask, list[TupleAdded | BlockEnded]] = {}
        self._inner: dict[LocalTask, TupleChange] = {}
        self._changes: list[TupleChange] = []
        self._weight = 0
        self._unstored: deque[int] = deque()  # the numbers of its Tuples records
        self._own_record: RecordName | None = None
        self.others_record: RecordName | None = None
        """With `_own_record`, the last stored ones that the tasks here may be counting on."""

    def waiting_tasks(self) -> int:
        return len({request.local for request in self.asked.values() if request.waits})

    def has_taken(self, local: LocalTask) -> bool:
        return any(request.taken for request in self._requests.get(local, {}).values())

    def digests(self) -> Iterator[str]:
        rows = [
            row for own in self._requests.values() for each in own.values() for row in each.rows
        ]
        rows += [row for change in (*self._inner.values(), *self._changes) for row in change.adds]
        rows += [e.row for own in self._in_grace.values() for e in own if isinstance(e, TupleAdded)]
        return (digest for row in rows for digest in row[3])

    # The runners

    def on_event(self, runner: Runner, local: LocalTask, event: TupleEvent) -> None:
        """The signal may cut an evicted task short, so its changes count only if it checkpoints.

        A call of `checkpoint` begins with a sync that does not wait. Restart files give no sign.
        """
        if runner.evicted and not local.options.checkpoint:
            if isinstance(event, TupleAdded | BlockEnded):
                self._in_grace.setdefault(local, []).append(event)
                return
            if isinstance(event, TuplesWanted) and event.verb == "sync" and not event.wait:
                for earlier in self._in_grace.pop(local, ()):
                    self._act_on(runner, local, earlier)
        self._act_on(runner, local, event)

    def _act_on(self, runner: Runner, local: LocalTask, event: TupleEvent) -> None:
        requests = self._requests.setdefault(local, {})
        if isinstance(event, TupleAdded) and (block := requests.get(event.block)):
            block.rows.append((tuple_id(block.taken, event.row[0]), *event.row[1:]))
        elif isinstance(event, BlockEnded):
            if request := requests.pop(event.request, None):
                self._end(request, event.erase, event.nested)
        else:
            self._add_inner(local)
            if isinstance(event, TupleAdded):
                id = tuple_id(copies.original_id(local.task.id), event.row[0])
                self._add(TupleChange((), ((id, *event.row[1:]),)))
            elif isinstance(event, TuplesWanted):
                self._on_question(TupleRequest(runner, local, event))
            elif isinstance(event, TimedOut) and event.request in requests:
                self._end_wait(requests[event.request])

    def on_attempt_ended(self, local: LocalTask) -> None:
        """Puts back what it has taken."""
        self._in_grace.pop(local, None)
        self._add_inner(local)
        for request in self._requests.pop(local, {}).values():
            self._end(request, erase=False, nested=False)

    def _on_question(self, request: TupleRequest) -> None:
        id, event = request.local.task.id, request.event
        if event.verb == "take" and (self._job.spec.speculate or copies.original_id(id) != id):
            text = _NO_TAKING.format("--speculate" if self._job.spec.speculate else "--copies")
            self._tell(request, TupleAnswer(event.request, "refused", [], text))
            return
        if event.verb == "sync" and not event.wait:
            self._tell(request, TupleAnswer(event.request, "ended", [], ""))
            return
        self._requests[request.local][event.request] = request
        if event.verb == "sync" and self._job.reporter.full:
            self._held_back.append(request)
            return
        if event.wait and event.verb != "sync" and self._is_another_overdue():
            self._tell(request, TupleAnswer(event.request, "waiting", [], ""))
        self._ask(request)

    def _is_another_overdue(self) -> bool:
        runners, now = self._context.runners.resuming, self._context.world.now()
        return any(
            each.asked_at is not None and now - each.asked_at > TURN_SECONDS for each in runners
        )

    def _end(self, request: TupleRequest, erase: bool, nested: bool) -> None:
        local, request.abandoned = request.local, True
        if erase:
            local.has_erased = True
            change = TupleChange((request.taken,), tuple(request.rows))
            inner = self._inner.get(local)
            if inner and _weight(inner) + _weight(change) <= RECORD_BYTES:
                change = TupleChange(inner.erases + change.erases, inner.adds + change.adds)
                del self._inner[local]
            self._add_inner(local)
            if nested:
                self._inner[local] = change
                self._context.world.later(NESTED_SECONDS, partial(self._on_overdue, local, change))
            else:
                self._add(change)
            return
        self._add_inner(local)
        if request.taken:
            self._return(request.taken)
        self._end_wait(request)

    def _on_overdue(self, local: LocalTask, change: TupleChange) -> None:
        if self._inner.get(local) is change:
            self._add_inner(local)
            self._context.wake()

    def _tell(self, request: TupleRequest, answer: TupleAnswer) -> None:
        if not request.abandoned:
            self._context.runners.port.send(request.runner.number, answer)

    # Records

    def _add_inner(self, local: LocalTask) -> None:
        if self._inner and (change := self._inner.pop(local, None)):
            self._add(change)

    def _add(self, change: TupleChange) -> None:
        if self._weight >= RECORD_BYTES:
            self.flush()
        if not self._changes:
            self._job.reporter.write_first(self.flush)
        self._changes.append(change)
        self._weight += _weight(change)

    def flush(self) -> None:
        if self._changes:
            changes, self._changes, self._weight = self._changes, [], 0
            blobs = {digest for change in changes for row in change.adds for digest in row[3]}
            record = self._job.reporter.write(Tuples(), pack(changes), tuple(sorted(blobs)))
            self._unstored.append(record.number)

    # The home

    def on_found(self, found: TuplesFound) -> None:
        """One that nobody asks for is from before a `claim`, which has ended its loan."""
        request = self.asked.get(found.request)
        if request is None:
            return
        if found.state == "waiting":
            request.waits = True
            self._tell(request, TupleAnswer(request.event.request, "waiting", [], ""))
            return
        request.rows += found.rows
        if found.state == "more":
            return
        del self.asked[request.number]
        rows, request.rows, request.number = request.rows, [], 0
        if rows and request.event.verb == "take":
            request.taken = rows[0][0]
        if not request.taken:
            self._requests.get(request.local, {}).pop(request.event.request, None)
        elif request.abandoned:
            self._return(request.taken)
        answer = TupleAnswer(request.event.request, "ended", [row[2] for row in rows], found.text)

        def fetched(failure: TransferFailure | None) -> None:
            """If a blob has not come, the runner asks for it again, and is told why."""
            self.fetching -= 1
            self._tell(request, answer)

        self.fetching += 1
        self._fetcher.fetch(sorted({digest for row in rows for digest in row[3]}), fetched)

    def on_missing(self) -> None:
        """The tasks run again, which adds the missing tuples again."""
        self._own_record = self.others_record = None
        for runner in list(self._context.runners.of(self._job)):
            self._context.runners.kill(runner)

    def on_stored(self) -> None:
        while self._unstored and self._unstored[0] not in self._outbox.unacknowledged:
            self._own_record = self._outbox.origin, self._unstored.popleft()
        if self._held_back and not self._job.reporter.full:
            requests, self._held_back = self._held_back, []
            for request in requests:
                self._ask(request)

    def claim(self) -> None:
        """Comes ahead of the records that are sent again, since those end some of the loans."""
        ids = [each.taken for own in self._requests.values() for each in own.values() if each.taken]
        changes = [*self._inner.values(), *self._changes]
        for record in self._outbox.unacknowledged.values():
            if isinstance(record.head, Tuples):
                changes += unpack(record.body, tuple[TupleChange, ...])
        ids += [id for change in changes for id in change.erases]
        records = filter(None, (self._own_record, self.others_record)) if self._job.tasks else ()
        self._context.uplink.send(ClaimTuples(self._job.id, tuple(ids), tuple(records)))

    def ask_again(self) -> None:
        asked, self.asked = self.asked, {}
        for request in asked.values():
            request.rows, request.number = [], 0
            if not request.abandoned:
                self._ask(request)

    def close(self) -> None:
        self._requests, self._inner, self._changes = {}, {}, []
        self._context.uplink.send(ClaimTuples(self._job.id, ()))

    def _ask(self, request: TupleRequest) -> None:
        self.flush()
        event, outbox = request.event, self._outbox
        request.number = next(self._context.tuple_requests)
        self.asked[request.number] = request
        after = (outbox.origin, self._unstored[-1]) if self._unstored else None
        wait = event.wait and not request.timed_out
        outbox.send(
            AskTuples(
                self._job.id, request.number, event.verb, event.pattern, event.text, wait, after
            )
        )

    def _end_wait(self, request: TupleRequest) -> None:
        request.timed_out = True
        if request.number:
            self._outbox.send(EndWait(self._job.id, request.number))

    def _return(self, id: bytes) -> None:
        self._outbox.send(ReturnTuple(self._job.id, id))


def _weight(change: TupleChange) -> int:
    return 20 * len(change.erases) + sum(map(weight_of, change.adds))
