"""Gathers what a drone has to tell about one job into records, and keeps them until stored."""

from hive import limits
from hive.ring.outbox import Outbox
from hive.wire.codec import pack
from hive.wire.figures import figures_of
from hive.wire.messages import ResultsComing
from hive.wire.ranges import spans_of
from hive.wire.records import (
    Collected,
    Head,
    Notice,
    NoticeKind,
    Numbers,
    Output,
    Record,
    Report,
    Results,
    Saved,
)
from hive.wire.tasks import ID_PART_BYTES, Outcome, Task, root_index
from hive.wire.world import Action, Blobs

OUTCOMES = 1024
"""In one record, so that a reader deals with it in a few milliseconds."""
NOTICES = 64
"""Distinct notices per job and drone."""
CLAIM_BYTES = 32 * limits.MIB
"""The ended tasks kept for claims may weigh this much before the job pauses on this drone."""
BLOB_SHARE = 16
"""A blob waits on the disk, not in memory, so it counts for this much less."""


class Reporter:
    """Collects output, files, notices and outcomes, and writes them as Results records."""

    def __init__(self, job: str, outbox: Outbox, blobs: Blobs, drone: str, round_: int) -> None:
        self._job = job
        self.outbox = outbox
        self.round = round_
        self.ever_had_output = False
        """Output or files have been reported. They must reach the home ahead of any outcome."""
        self._blobs = blobs
        self._drone = drone
        self._output: list[Output] = []
        self._saved: list[Saved] = []
        self._collected: list[Collected] = []
        self._notices: list[Notice] = []
        self._outcomes: list[Outcome] = []
        self._ended: list[Task] = []
        self._generations: dict[int, int] = {}
        self._weight = 0
        self._write_first: Action | None = None
        self._said: set[str] = set()
        self._unacknowledged: dict[int, tuple[list[Task], int]] = {}
        self._unacknowledged_bytes = 0

    @property
    def full(self) -> bool:
        return self.outbox.full or self._unacknowledged_bytes > CLAIM_BYTES

    @property
    def is_empty(self) -> bool:
        return not self._weight and not self.outbox.unacknowledged

    def output(self, task: Task, output: Output) -> None:
        self._note_generation(task)
        self.ever_had_output = True
        self._output.append(output)
        self._add_weight(len(output.data) + len(output.task))

    def saved(self, task: Task, saved: Saved) -> None:
        self._note_generation(task)
        self.ever_had_output = True
        self._saved.append(saved)
        self._add_weight(len(saved.name) + len(saved.task) + 150)

    def collected(self, task: Task, files: list[Collected]) -> None:
        """They stay in one record with an outcome that follows at once."""
        if self._weight >= limits.BATCH_BYTES:
            self.flush()
        self._note_generation(task)
        self.ever_had_output = True
        self._collected += files
        self._weight += sum(file.weight for file in files)

    def notice(self, text: str, kind: NoticeKind = "info") -> None:
        if text in self._said or len(self._said) > NOTICES:
            return
        if len(self._said) == NOTICES:
            text = f"drone {self._drone} has given {NOTICES} notices about this job"
            text += ", and leaves out the rest"
        self._said.add(text)
        self._notices.append(Notice(kind, text))
        self._add_weight(len(text) + 1)

    def outcome(self, task: Task, outcome: Outcome, loaned: bool) -> None:
        if task.generation or self._generations:
            self._note_generation(task)
        self._outcomes.append(outcome)
        if loaned:
            self._ended.append(task)
        self._weight += outcome.weight
        if len(self._outcomes) >= OUTCOMES or self._weight >= limits.BATCH_BYTES:
            self.flush()

    def write_first(self, write: Action) -> None:
        """Has `write` called at the next flush, for a record that must come before any outcome."""
        self.ever_had_output = True
        self._write_first = write

    def write(self, head: Head, body: bytes, blobs: tuple[str, ...]) -> Record:
        record = self.outbox.write(head, body, blobs)
        self._unacknowledged[record.number] = [], 0
        return record

    def flush(self) -> None:
        if self._write_first:
            write, self._write_first = self._write_first, None
            write()
        if not self._weight:
            return
        outcomes = self._outcomes
        roots = [o for o in outcomes if len(o.id) == ID_PART_BYTES]
        head = Results(
            self.round,
            self._drone,
            succeeded=spans_of([int.from_bytes(o.id) for o in roots if not o.failure]),
            failed=spans_of([int.from_bytes(o.id) for o in roots if o.failure]),
            subtasks=tuple([o.id for o in outcomes if len(o.id) > ID_PART_BYTES]),
            seconds=sum([o.seconds for o in outcomes], 0.0),
            generations=tuple(self._generations.items()),
            figures=figures_of(outcomes),
        )
        report = Report(
            tuple(self._output),
            tuple(self._saved),
            (),
            tuple(outcomes),
            tuple(self._notices),
            tuple(self._collected),
        )
        if blobs := report.blobs():
            of_subtasks = (o.blobs for o in outcomes if len(o.id) > ID_PART_BYTES)
            self._announce(set(blobs).difference(*of_subtasks))
        record = self.outbox.write(head, pack(report), blobs)
        size = sum([len(task.args) for task in self._ended])
        size += self._blobs.size(blobs) // BLOB_SHARE if blobs else 0
        self._unacknowledged[record.number] = self._ended, size
        self._unacknowledged_bytes += size
        self._output, self._saved, self._notices, self._collected = [], [], [], []
        self._outcomes, self._ended, self._weight = [], [], 0
        self._generations = {}

    def on_stored(self, numbers: Numbers) -> None:
        for number in self.outbox.on_stored(numbers):
            self._unacknowledged_bytes -= self._unacknowledged.pop(number)[1]

    def unacknowledged_loans(self) -> list[Task]:
        """Tasks that have ended, but would be lent again unless we claim them."""
        return [task for tasks, _ in self._unacknowledged.values() for task in tasks]

    def _announce(self, digests: set[str]) -> None:
        """Lets a waiting client fetch large results and files while the holders do."""
        large = [d for d in sorted(digests) if self._blobs.size([d]) >= limits.LARGE_VALUE_BYTES]
        if large:
            self.outbox.send(ResultsComing(self._job, self._drone, tuple(large)))

    def _note_generation(self, task: Task) -> None:
        """A record speaks of each root task in one generation only."""
        index = root_index(task.id)
        if self._generations.get(index, 0) != task.generation:
            self.flush()
            if task.generation:
                self._generations[index] = task.generation

    def _add_weight(self, size: int) -> None:
        self._weight += size
        if self._weight >= limits.BATCH_BYTES:
            self.flush()
