"""A job is a set of immutable records, and the set only grows.

Whoever has something to add (a client, a drone, the home) writes the record and numbers it under
an origin of its own. Sending a record twice is therefore harmless, and two replicas merge
by union. A record's head is what overlords act on; its body is what clients and runners need.
"""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta

from hive import limits
from hive.wire.figures import TaskFigures
from hive.wire.ranges import Ranges, Spans, spans_of
from hive.wire.tasks import (
    ID_PART_BYTES,
    Count,
    Digest,
    Outcome,
    Spec,
    Structure,
    TaskId,
    precedence,
    root_index,
)


class Open(Structure, frozen=True, tag=True):
    """The job exists."""

    spec: Spec


class Items(Structure, frozen=True, tag=True):
    """Root tasks `start` to `stop`. The body is a tuple of Item, unless they are a range."""

    start: Count
    stop: Count
    first: int | None = None
    """For a range: the argument of task `start`."""
    step: int = 1


class Seal(Structure, frozen=True, tag=True):
    """No more items will come. Without a total, the job makes do with the items that it has."""

    total: Count | None


class Results(Structure, frozen=True, tag=True):
    """Tasks ended or had something to say. The body is a Report."""

    round: Count
    drone: str
    succeeded: Spans = ()
    failed: Spans = ()
    subtasks: tuple[TaskId, ...] = ()
    seconds: float = 0.0
    """The running time of all those tasks together."""
    generations: tuple[tuple[Count, Count], ...] = ()
    """The index and generation of each root task here that is not in generation 0. See Redo."""
    figures: TaskFigures | None = None
    """Given by a drone, unless release 0.1.0 stored the record."""

    def generation(self, task: bytes) -> int:
        """That of the root task under which this record reports on `task`."""
        return dict(self.generations).get(root_index(task), 0) if self.generations else 0

    def counts(self, outcome: Outcome, round_: int) -> bool:
        """Whether an outcome of this record counts in that round: only successes carry over."""
        return outcome.failure is None or self.round == round_

    def ids(self, round_: int | None = None) -> list[bytes]:
        """Every task that it reports; or, given a later round, the root tasks that succeeded."""
        whole = round_ in (None, self.round)
        spans = self.succeeded + self.failed if whole else self.succeeded
        roots = [index.to_bytes(ID_PART_BYTES) for span in spans for index in range(*span)]
        return [*self.subtasks, *roots] if whole else roots


class Cancel(Structure, frozen=True, tag=True):
    """Nothing more runs in this round."""

    round: Count


class Retry(Structure, frozen=True, tag=True):
    """Failures and cancellations of rounds before this one no longer count."""

    round: Count


ClientState = Literal["left", "gone", "silent", "present"]
"""A client has `left` if it said so, and is `gone` if it closed its connection without a word."""


class Presence(Structure, frozen=True, tag=True):
    """What the home knows of the job's client. The record with the highest `number` counts.

    A job whose client is not present may be closed, but only until that client is heard again.
    """

    number: Count
    round: Count
    client: ClientState


class Redo(Structure, frozen=True, tag=True):
    """These root tasks run again, because blobs of their results or saved files are lost.

    They are now in this generation, and what their earlier ones reported no longer counts.
    """

    generation: Count
    tasks: Spans
    lost: tuple[Digest, ...]


class PackagePiece(Structure, frozen=True, tag=True):
    """One of the `count` blobs that hold an installed package of the client's, in order."""

    name: str
    number: Count
    count: Count
    blob: Digest | None
    size: Count = 0
    problem: str = ""
    """Why the client cannot send the package. It then has this one piece, with no blob."""


class Tuples(Structure, frozen=True, tag=True):
    """Tasks have changed the job's tuple space. The body is a tuple of TupleChange."""


Head = Open | Items | Seal | Results | Cancel | Retry | Presence | Redo | PackagePiece | Tuples


class Record(Structure, frozen=True):
    """One immutable fact about a job, identified by its origin and number."""

    origin: str
    number: Count
    head: Head
    body: bytes = b""
    blobs: tuple[Digest, ...] = ()
    at: float = 0.0
    """The home's wall clock when it took the record. For display, and to break ties."""

    @property
    def weight(self) -> int:
        """Roughly its size on the wire."""
        size = 100 + len(self.body) + limits.DIGEST_BYTES * len(self.blobs)
        if isinstance(self.head, Results):
            size += sum(map(len, self.head.subtasks))
        return size


TupleId = Annotated[bytes, Meta(min_length=12, max_length=12)]
TupleDescription = tuple[tuple[bytes, ...], tuple[str, ...]]
TupleRow = tuple[TupleId, TupleDescription, bytes, tuple[Digest, ...]]
"""As in `tasksupport._space.table`: an id, what patterns see of the fields, a value, its blobs."""


class TupleChange(Structure, frozen=True):
    """One step in a tuple space. None of it counts if one of `erases` was erased before."""

    erases: tuple[TupleId, ...]
    adds: tuple[TupleRow, ...]


class Item(Structure, frozen=True):
    """The arguments of one root task."""

    args: bytes
    blobs: tuple[Digest, ...] = ()

    @property
    def weight(self) -> int:
        """Each blob is named twice: here, and in the list of its record."""
        return 8 + len(self.args) + 2 * limits.DIGEST_BYTES * len(self.blobs)


class Output(Structure, frozen=True):
    """Bytes that a task wrote to stdout (1) or stderr (2)."""

    task: TaskId
    attempt: Count
    stream: Literal[1, 2]
    data: bytes
    restored: bool = False
    """The attempt began from a checkpoint."""


class Saved(Structure, frozen=True):
    """A file that a task sent back."""

    task: TaskId
    name: str
    blob: Digest


class Collected(Structure, frozen=True):
    """A file that a task made, changed or deleted in its folder."""

    task: TaskId
    path: bytes
    """From the folder that the task started in. Beside an input, it may be absolute."""
    kind: Literal["file", "saved", "folder", "deleted", "left", "unmatched"]
    """A file is `saved` if the task also gave it to `CurrentTask.save`. A `folder` is empty.

    One that is `left` on the drone has the reason in `data`. An `unmatched` one is an example of
    what a task wrote, when `Spec.output` matches none of it.
    """
    mode: Count = 0
    same_mode: bool = False
    """It was shipped, and the task has left its mode alone."""
    data: bytes = b""
    blob: Digest | None = None
    """Has the content, if that is too large for `data`."""
    offset: Count = 0
    """Above 0, the content follows this many bytes, which the call `first_task` began."""
    first_task: TaskId | None = None
    """Given for every file of a pool's worker, and for no other."""

    @property
    def weight(self) -> int:
        size = 30 + len(self.task) + len(self.path) + len(self.data)
        return size + 2 * limits.DIGEST_BYTES if self.blob else size


NoticeKind = Literal["info", "warning"]


class Notice(Structure, frozen=True):
    """Text for a job's user. `--quiet` hides the kind `info`, and never a `warning`."""

    kind: NoticeKind
    text: str


class Report(Structure, frozen=True):
    """The body of a Results record. Readers deal with output and files before outcomes."""

    output: tuple[Output, ...] = ()
    saved: tuple[Saved, ...] = ()
    old_notices: tuple[str, ...] = ()
    """Only in reports stored by release 0.1.0, whose notices had no kind."""
    outcomes: tuple[Outcome, ...] = ()
    notices: tuple[Notice, ...] = ()
    collected: tuple[Collected, ...] = ()
    """A script's files are in the same record as its outcome. A pool's may come earlier."""

    def blobs(self) -> tuple[Digest, ...]:
        """Those of its results and files that the holders store, sorted."""
        digests = {digest for o in self.outcomes if o.blobs for digest in o.stored_blobs}
        digests.update(file.blob for file in self.saved)
        digests.update(file.blob for file in self.collected if file.blob)
        return tuple(sorted(digests))

    def all_notices(self) -> tuple[Notice, ...]:
        """Includes the old ones, with the kind that their release read from their first word."""
        if not self.old_notices:
            return self.notices
        warnings = ("alarm:", "mismatch:", "cannot ")
        return self.notices + tuple(
            Notice("warning" if text.startswith(warnings) else "info", text)
            for text in self.old_notices
        )


def preference(record: Record, outcome: Outcome) -> tuple[int, float, str]:
    """A sort key for rival outcomes of one task: a success first, and then the earliest."""
    return precedence(outcome), record.at, record.origin


RecordName = tuple[str, Count]
"""A record's origin and number."""
Numbers = dict[str, Spans]
"""A set of records on the wire: their numbers, by origin."""


def numbers_of(records: Iterable[Record]) -> Numbers:
    numbers: dict[str, list[int]] = {}
    for record in records:
        numbers.setdefault(record.origin, []).append(record.number)
    return {origin: spans_of(own) for origin, own in numbers.items()}


class RecordSet:
    """Which records of one job somebody has."""

    __slots__ = ("_origins",)

    def __init__(self, numbers: Numbers | None = None) -> None:
        self._origins: dict[str, Ranges] = {}
        if numbers:
            self.update(numbers)

    def __bool__(self) -> bool:
        return bool(self._origins)

    def has(self, origin: str, number: int) -> bool:
        return number in self._origins.get(origin, ())

    def add(self, record: Record) -> bool:
        """Returns whether the record is new."""
        ranges = self._origins.get(record.origin)
        if ranges is None:
            ranges = self._origins[record.origin] = Ranges()
        return ranges.add(record.number, record.number + 1) > 0

    def update(self, numbers: Numbers) -> None:
        for origin, spans in numbers.items():
            ranges = self._origins.setdefault(origin, Ranges())
            for start, stop in spans:
                ranges.add(start, stop)

    def covers(self, other: "RecordSet") -> bool:
        return all(
            origin in self._origins and self._origins[origin].count(start, stop) == stop - start
            for origin, ranges in other._origins.items()
            for start, stop in ranges.spans()
        )

    def numbers(self) -> Numbers:
        return {origin: ranges.spans() for origin, ranges in self._origins.items()}
