"""At the home of an unfinished job: its tuple space.

The tuples are worked out from the job's Tuples records, so a new home reads them from its journal.
A taken tuple is a loan, which is in no record: its drone claims it from each new home, and it
expires if that drone is lost.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import assert_never

from hive import limits
from hive.journal.port import Page
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.replica import Replica
from hive.wire import decisions
from hive.wire.codec import unpack
from hive.wire.messages import (
    AskTuples,
    ClaimTuples,
    EndWait,
    ReturnTuple,
    TuplesFound,
    TuplesMissing,
)
from hive.wire.records import Cancel, Notice, Record, RecordSet, TupleChange, Tuples
from hive.wire.world import Action
from tasksupport._space.table import Row, TupleTable, Waiter, weight_of

TUPLES = 1_000_000
TUPLE_BYTES = 1 * limits.GIB
ERASED_TUPLES = 100_000_000
"""Beyond any of these the job is cancelled. The id of an erased tuple stays in memory."""
_RAN_TWICE = "after a fault, two fin blocks ended with one tuple; only the first one's fouts count"
MISSING = (
    "the overlords that have the latest tuples are out of reach, so the tasks that may count on "
    "those run again"
)

ForSpace = AskTuples | EndWait | ReturnTuple | ClaimTuples


class TupleTaker:
    """A drone that uses the space, for as long as one connection lasts."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.loans: set[bytes] = set()
        self.unread: deque[AskTuples | EndWait | ClaimTuples] = deque()
        """These wait until the space is ready, and has the records that were sent before them."""
        self.waits: dict[int, tuple[Waiter, str]] = {}
        """By request, with the pattern as its user wrote it."""


class HomeSpace:
    """Applies the job's changes to its tuples, and answers the drones' questions."""

    def __init__(
        self, context: OverlordContext, replica: Replica, is_new: bool, on_wait: Action
    ) -> None:
        """A space that `is_new` has nothing in the journal. `on_wait` is told when a task waits."""
        self.takers: dict[Route, TupleTaker] = {}
        self.table = TupleTable()
        self.closed = False
        self.events = 0
        """Rises with everything that could end a wait."""
        self.changed_at = context.world.now()
        self._context = context
        self._replica = replica
        self._on_wait = on_wait
        self._applied = RecordSet()
        self._meanwhile: list[tuple[Record, Route | None]] | None = None  # while it is being read
        self._pauses = 0
        self._lost_takers = 0
        self._warnings: set[str] = set()
        if not is_new:
            self._meanwhile = []
            context.journal.read(replica.job, 0, {}, self._on_page)

    @property
    def is_ready(self) -> bool:
        return not (self.closed or self._pauses or self._meanwhile is not None)

    @property
    def is_settled(self) -> bool:
        """No loan is about to expire, and no question is still to be read."""
        unread = any(taker.unread for taker in self.takers.values())
        return self.is_ready and not (self._lost_takers or unread)

    def close(self) -> None:
        self.closed = True

    def pause(self, seconds: float) -> None:
        """Answers nothing until the drones have claimed what they took from an earlier home."""

        def resume() -> None:
            self._pauses -= 1
            self._read_all()

        self._pauses += 1
        self._context.world.later(seconds, resume)

    def on_message(self, route: Route, message: ForSpace) -> None:
        self.events += 1
        taker = self.takers.get(route) or self.takers.setdefault(route, TupleTaker(route))
        match message:
            case AskTuples() | EndWait():
                taker.unread.append(message)
                self._read(taker)
            case ReturnTuple():
                self._end_loans(taker, [message.id])
            case ClaimTuples():
                self._drop_questions(taker)
                for id in sorted(set(message.ids) - taker.loans):
                    taker.loans.add(id)
                    self.table.hold(id)
                self._end_loans(taker, sorted(taker.loans.difference(message.ids)))
                taker.unread.append(message)
                self._read(taker)
            case _:
                assert_never(message)

    def on_records(self, records: Sequence[Record], author: Route | None) -> None:
        for record in records:
            if isinstance(record.head, Tuples):
                if self._meanwhile is None:
                    self._apply(record, author, is_news=True)
                else:
                    self._meanwhile.append((record, author))
        if author and (taker := self.takers.get(author)):
            self._read(taker)
        elif author is None:
            self._read_all()

    def lose(self, is_lost: Callable[[Route], bool]) -> None:
        """The loans of these drones expire, unless they are claimed over another connection."""

        def expire(taker: TupleTaker) -> None:
            self.events += 1
            self._lost_takers -= 1
            if taker.loans and not self.closed:
                decisions.note(self._replica.job, "the tuples of %s go back", taker.route.spoke)
                self._end_loans(taker, sorted(taker.loans))

        for route in [route for route in self.takers if is_lost(route)]:
            taker = self.takers.pop(route)
            self._drop_questions(taker)
            self._lost_takers += 1
            self._context.world.later(self._context.moving_claim_seconds, partial(expire, taker))

    def end_waits(self, text: str) -> None:
        """Has every waiting task raise Deadlock."""
        for taker in self.takers.values():
            for request in list(taker.waits):
                self._end_wait(taker, request, text)

    # Changes

    def _on_page(self, page: Page) -> None:
        if self.closed:
            return
        for record in page.records:
            if isinstance(record.head, Tuples):
                self._apply(record, None, is_news=False)
        if not page.last:
            self._context.journal.read(self._replica.job, page.cursor, {}, self._on_page)
            return
        meanwhile, self._meanwhile = self._meanwhile or [], None
        for record, author in meanwhile:
            self._apply(record, author, is_news=True)
        self._read_all()

    def _apply(self, record: Record, author: Route | None, is_news: bool) -> None:
        self.events += 1
        self.changed_at = self._context.world.now()
        is_first, taker = self._applied.add(record), author and self.takers.get(author)
        changes: tuple[TupleChange, ...] = unpack(record.body, tuple[TupleChange, ...])
        for change in changes:
            is_void = is_first and not self.table.apply(change.erases, change.adds)
            if is_void and is_news:
                self._warn_once(_RAN_TWICE)
            if taker:
                self._end_loans(taker, change.erases)
        if is_news and self._excess():
            self._context.world.soon(self._cancel)

    def _warn_once(self, text: str) -> None:
        def write() -> None:
            if not self.closed:
                self._replica.notify(Notice("warning", text))

        if text not in self._warnings:
            self._warnings.add(text)
            self._context.world.soon(write)

    def _excess(self) -> str:
        table = self.table
        if len(table.rows) > TUPLES:
            return f"holds more than {TUPLES:,} tuples"
        if table.weight > TUPLE_BYTES:
            return f"holds more than {TUPLE_BYTES / limits.GIB:g} GiB of small values"
        return f"has had {ERASED_TUPLES:,} tuples erased" * (table.erased.size > ERASED_TUPLES)

    def _cancel(self) -> None:
        if not self.closed and (excess := self._excess()):
            text = f"the job is cancelled, because its tuple space {excess}"
            self._replica.notify(Notice("warning", text))
            self._replica.write(Cancel(self._replica.state.round))

    def _end_loans(self, taker: TupleTaker, ids: Sequence[bytes]) -> None:
        for id in ids:
            if id in taker.loans:
                taker.loans.remove(id)
                self.table.release(id)

    # Questions

    def _read_all(self) -> None:
        for taker in self.takers.values():
            self._read(taker)

    def _read(self, taker: TupleTaker) -> None:
        while taker.unread and self.is_ready:
            message = taker.unread[0]
            if isinstance(message, EndWait):
                self._end_wait(taker, message.request)
            elif isinstance(message, ClaimTuples):
                self._check_records(taker, message)
            elif message.after is None or self._applied.has(*message.after):
                self._answer(taker, message)
            else:
                return
            taker.unread.popleft()

    def _check_records(self, taker: TupleTaker, claim: ClaimTuples) -> None:
        """The holders that have them may be on the other side of a split, or lost for good."""
        if not all(self._applied.has(*record) for record in claim.records):
            self._context.tell(taker.route, TuplesMissing(claim.job))
            self._warn_once(MISSING)

    def _answer(self, taker: TupleTaker, question: AskTuples) -> None:
        request, takes = question.request, question.verb == "take"

        def give(row: Row) -> None:
            taker.waits.pop(request, None)
            if takes:
                taker.loans.add(row[0])
            self._send(taker, request, [row])

        if question.verb in ("scan", "sync"):
            rows = self.table.scan(question.pattern) if question.verb == "scan" else []
            self._send(taker, request, rows)
        elif row := self.table.find(question.pattern, takes):
            give(row)
        elif question.wait:
            waiter = Waiter(question.pattern, takes, give)
            taker.waits[request] = waiter, question.text
            self.table.add_waiter(waiter)
            self._context.tell(taker.route, TuplesFound(self._replica.job, request, "waiting"))
            self._on_wait()
        else:
            self._send(taker, request, [])

    def _send(self, taker: TupleTaker, request: int, rows: list[Row], text: str = "") -> None:
        job, start, weight = self._replica.job, 0, 0
        for stop, row in enumerate(rows[:-1], 1):
            weight += weight_of(row)
            if weight >= limits.BATCH_BYTES or stop - start >= limits.BATCH_TASKS:
                more = TuplesFound(job, request, "more", tuple(rows[start:stop]))
                self._context.tell(taker.route, more)
                start, weight = stop, 0
        last = TuplesFound(job, request, "ended", tuple(rows[start:]), text)
        self._context.tell(taker.route, last)

    def _end_wait(self, taker: TupleTaker, request: int, text: str = "") -> None:
        if wait := taker.waits.pop(request, None):
            self.table.remove_waiter(wait[0])
            self._send(taker, request, [], text)

    def _drop_questions(self, taker: TupleTaker) -> None:
        for waiter, _ in taker.waits.values():
            self.table.remove_waiter(waiter)
        taker.waits.clear()
        taker.unread.clear()
