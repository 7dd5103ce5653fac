"""The large values that stay on this drone, so that only a task that reads one has to fetch it.

They are subtasks' results and arguments. Each is needed until its root task has ended. It is
copied to the job's holders if making it again would cost more than that, if the home asks for it,
or if this drone is leaving. `hive.drone.core.subtasks.value_fetching` is the reader's side.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple, assert_never

from msgspec.structs import replace

from hive import limits
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import decisions
from hive.wire import messages as m
from hive.wire.codec import pack
from hive.wire.ranges import Ranges, spans_of
from hive.wire.records import Report, Results
from hive.wire.tasks import DroneValue, Outcome, Task, root_index
from hive.wire.world import Blobs, World

ASK_SECONDS = 1.0
"""How often the home is asked which values are still needed."""
HOLDERS = 2
"""A copy is reckoned to be sent this many times, as with the default number of replicas."""
COPY_DELAY_SECONDS = 30.0
"""The wait before copying a value that is only just worth it. A costlier one waits less. Most
values are not needed for long, and their copies would slow the transfers that tasks wait for."""
UNKNOWN_JOB_SECONDS = 3600.0
"""How long work is kept for a job that no overlord holds. Its holders may be restarting."""
UNKNOWN_WHILE_DRAINING_SECONDS = 10.0
"""The same for a draining drone, whose user is waiting for it to exit."""

AboutValues = m.CopyValues | m.ValuesUnneeded | m.Stored | m.Resync | m.Forget | m.Refusal


class _Value(NamedTuple):
    """One value that a root task may still need."""

    size: int
    """What it takes of the room: nothing, if it was fetched from another drone."""
    only_here: bool
    """It is a result that was made here, and has not been copied to the holders."""


@dataclass(eq=False)
class _JobValues:
    """One job's values, by the index of their root task and their digest."""

    outbox: Outbox
    """For copies. They have their own, so that no outcome waits behind one."""
    roots: dict[int, dict[str, _Value]] = field(default_factory=dict)
    copies: dict[str, int] = field(default_factory=dict)
    """The number of the record that has taken each blob, until none is under way."""
    unknown_since: float | None = None


class OwnValues:
    """Decides which values stay here, keeps them from being swept away, and copies them."""

    def __init__(
        self,
        world: World,
        uplink: Uplink,
        blobs: Blobs,
        room: int,
        is_draining: Callable[[], bool],
        on_stuck: Callable[[str, str], None],
        on_unneeded: Callable[[Collection[str]], None],
    ) -> None:
        """Values stay until they fill `room` bytes. Further ones go to the holders."""
        self._world = world
        self._uplink = uplink
        self._blobs = blobs
        self._room = room
        self._is_draining = is_draining
        self._on_stuck = on_stuck
        self._on_unneeded = on_unneeded
        self._jobs: dict[str, _JobValues] = {}
        self._asking = False

    @property
    def is_empty(self) -> bool:
        return not self._jobs

    @property
    def is_copying(self) -> bool:
        return any(values.outbox.unacknowledged for values in self._jobs.values())

    def digests(self) -> set[str]:
        """Those that must stay. A fetched value need not, since it can be fetched again."""
        digests: set[str] = set()
        for values in self._jobs.values():
            digests.update(values.outbox.digests())
            for root in values.roots.values():
                digests.update(digest for digest, value in root.items() if value.size)
        return digests

    def add_result(self, job: str, task: Task, outcome: Outcome) -> Outcome:
        """Returns the outcome, with those of its blobs listed that stay here.

        None stays if the subtask or its parent has run before. So a loss sets a root task back
        once, and not again with each drone that is lost afterwards.
        """
        if task.is_root or task.copy or task.resumed or self._is_draining():
            return outcome
        sizes = dict(self._large(outcome.blobs))
        if not sizes:
            return outcome
        decisions.note_tasks(job, [task.id], "its result stays on this drone")
        total = sum(sizes.values())
        seconds = outcome.seconds + _seconds_for_inputs(task, total)
        sending = HOLDERS * total / limits.LINK_BYTES_PER_SECOND
        staying = []
        for digest, size in sizes.items():
            self._add(job, task, digest, _Value(size, only_here=True))
            if costly := seconds > sending:
                copy = partial(self._copy_if_needed, job, root_index(task.id), digest)
                self._world.later(COPY_DELAY_SECONDS * sending / seconds, copy)
            share = 0.0 if costly else seconds * size / total
            staying.append(DroneValue(digest, size, self._uplink.name, share))
        return replace(outcome, on_drones=tuple(staying))

    def add_argument(self, job: str, parent: Task, digest: str) -> DroneValue | None:
        """It needs no copy, since it is lost only together with the parent that made it."""
        for _, size in self._large([digest]):
            self._add(job, parent, digest, _Value(size, only_here=False))
            return DroneValue(digest, size, self._uplink.name)
        return None

    def add_fetched(self, job: str, task: Task, values: Iterable[DroneValue]) -> None:
        """They are deleted with the others, unless a sweep takes them sooner."""
        for value in values:
            self._add(job, task, value.digest, _Value(0, only_here=False))

    def copy_all(self) -> None:
        """For a drone that may soon be gone."""
        for job, values in self._jobs.items():
            for index, root in values.roots.items():
                for digest in root:
                    self._copy_if_needed(job, index, digest)

    def on_attached(self) -> None:
        for values in self._jobs.values():
            values.outbox.resync()

    def on_message(self, message: AboutValues) -> None:
        if isinstance(message, m.CopyValues):
            self._copy(message.job, message.digests)
            return
        if (values := self._jobs.get(message.job)) is None:
            return
        match message:
            case m.ValuesUnneeded():
                values.unknown_since = None
                self._release(values, Ranges(message.succeeded), delete=True)
                self._release(values, Ranges(message.stopped), delete=False)
            case m.Stored():
                if values.outbox.on_stored(message.numbers) and not values.outbox.unacknowledged:
                    values.copies.clear()
            case m.Resync():
                values.unknown_since = None
                values.outbox.resync()
            case m.Refusal():
                values.unknown_since = values.unknown_since or self._world.now()
            case m.Forget():
                self._drop(message.job, delete=True)
            case _:
                assert_never(message)

    def _large(self, digests: Iterable[str]) -> Iterator[tuple[str, int]]:
        for digest in digests:
            if limits.LARGE_VALUE_BYTES <= (size := self._blobs.size([digest])) <= self._room:
                yield digest, size

    def _add(self, job: str, task: Task, digest: str, value: _Value) -> None:
        root = self._of(job).roots.setdefault(root_index(task.id), {})
        old = root.get(digest, _Value(0, False))
        root[digest] = max(old, value)
        self._room -= root[digest].size - old.size

    def _release(self, values: _JobValues, roots: Iterable[int], delete: bool) -> None:
        """Those that are not deleted stay in the cache while there is room, for `hive retry`."""
        released = [root for index in roots if (root := values.roots.pop(index, None))]
        self._room += sum(value.size for root in released for value in root.values())
        if released and not values.roots:
            values.outbox.discard_unsent_blobs()
        if released and delete:
            unneeded = {digest for root in released for digest in root}
            others = (root for each in self._jobs.values() for root in each.roots.values())
            self._on_unneeded(unneeded.difference(*others))

    def _copy_if_needed(self, job: str, index: int, digest: str) -> None:
        root = self._jobs[job].roots.get(index, {}) if job in self._jobs else {}
        if digest in root and root[digest].only_here:
            root[digest] = root[digest]._replace(only_here=False)
            self._copy(job, [digest])

    def _copy(self, job: str, digests: Iterable[str]) -> None:
        """A record that reports nothing takes each blob to the holders."""
        values = self._of(job)
        for digest in digests:
            if values.copies.get(digest) not in values.outbox.unacknowledged:
                head = Results(0, self._uplink.name)
                values.copies[digest] = values.outbox.write(head, pack(Report()), (digest,)).number

    def _of(self, job: str) -> _JobValues:
        if job not in self._jobs:
            outbox = Outbox(
                self._world,
                self._uplink,
                self._blobs,
                lambda record, lost: m.Complete(job, (record,), lost),
                lambda trouble: self._on_stuck(job, trouble),
            )
            self._jobs[job] = _JobValues(outbox)
            self._ask_later()
        return self._jobs[job]

    def _drop(self, job: str, delete: bool) -> None:
        values = self._jobs.pop(job)
        self._release(values, list(values.roots), delete)
        values.outbox.close()

    def _ask_later(self) -> None:
        if not self._asking:
            self._asking = True
            self._world.later(ASK_SECONDS, self._ask)

    def _ask(self) -> None:
        self._asking = False
        for job, values in list(self._jobs.items()):
            unknown = is_given_up(values.unknown_since, self._world.now(), self._is_draining())
            if unknown or not (values.roots or values.outbox.unacknowledged):
                self._drop(job, delete=False)
            elif values.roots:
                roots = spans_of(islice(values.roots, limits.BATCH_TASKS))
                self._uplink.send(m.HasValues(job, roots))
        if self._jobs:
            self._ask_later()


def _seconds_for_inputs(task: Task, result_bytes: int) -> float:
    """A result that is only a part of its inputs is charged that part of their cost."""
    input_bytes = sum(value.size for value in task.on_drones)
    seconds = sum(value.seconds for value in task.on_drones)
    return seconds * result_bytes / max(result_bytes, input_bytes)


def is_given_up(unknown_since: float | None, now: float, draining: bool) -> bool:
    """Whether a job has been without a holder for so long that work for it is dropped."""
    patience = UNKNOWN_WHILE_DRAINING_SECONDS if draining else UNKNOWN_JOB_SECONDS
    return unknown_since is not None and now - unknown_since > patience
