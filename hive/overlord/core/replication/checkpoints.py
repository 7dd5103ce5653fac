"""The newest checkpoint of each unfinished task of one job, on one of its holders.

A drone sends a checkpoint to the home, which passes it to the other holders. Holders that meet send
each other all that they have. Each deletes a checkpoint by itself, when the job's records show that
the task has ended.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.job_state import JobState
from hive.wire.checkpoints import Checkpoint, CheckpointVersion
from hive.wire.codec import batches, unpack
from hive.wire.messages import CheckpointsFound, CheckpointStored, Message, PutCheckpoint
from hive.wire.records import Record, Report, Results
from hive.wire.tasks import ID_PART_BYTES, is_data_lost, root_index
from hive.wire.world import TransferFailure

PRUNE_SECONDS = 0.2
"""Ended tasks' checkpoints are looked for this often at most, however many records come."""

Sender = Route | str
"""A drone, or the name of another holder."""


class ReplicaCheckpoints:
    """Keeps the highest version that it is offered for each task, and tells the sender when."""

    def __init__(
        self, context: OverlordContext, job: str, state: JobState, on_new: Callable[[bytes], None]
    ) -> None:
        """`on_new` is told of each task that had no checkpoint here before."""
        self.newest: dict[bytes, Checkpoint] = {}
        self._context = context
        self._job = job
        self._state = state
        self._on_new = on_new
        self._on_disk: dict[bytes, CheckpointVersion] = {}
        self._theirs: dict[str, dict[bytes, CheckpointVersion]] = {}
        """What each holder that we exchange records with has stored."""
        self._unanswered: dict[bytes, dict[Sender, Checkpoint]] = {}
        self._fetching: set[bytes] = set()
        self._questions: list[tuple[Route, Sequence[bytes]]] = []
        self._ended_subtasks: set[bytes] = set()
        self._pruning = False
        self._closed = False

    def recover(self, checkpoints: Iterable[Checkpoint]) -> None:
        for checkpoint in checkpoints:
            self.newest[checkpoint.task] = checkpoint
            self._on_disk[checkpoint.task] = checkpoint.version
        self.on_records(())

    def close(self) -> None:
        self._closed = True

    def roots(self) -> set[int]:
        """The root tasks that have a checkpoint, or a subtask with one."""
        return set(map(root_index, self.newest))

    # The other holders

    def start_exchange(self, holder: str) -> None:
        self._theirs[holder] = {}
        for checkpoint in self.newest.values():
            self._send(holder, PutCheckpoint(self._job, checkpoint))

    def stop_exchange(self, holder: str) -> None:
        self._theirs.pop(holder, None)

    def are_all_at(self, holder: str) -> bool:
        return all(self._has(holder, checkpoint) for checkpoint in self.newest.values())

    def on_stored(self, holder: str, stored: CheckpointStored) -> None:
        """One that could not be stored counts too, or its drone would never send another."""
        if stored.task in self.newest:
            self._note_theirs(holder, stored.task, stored.version)
            self._answer(stored.task)

    def review(self) -> None:
        """The ring has changed, so fewer holders may be needed."""
        for task in list(self._unanswered):
            self._answer(task)

    # Taking checkpoints in

    def offer(self, checkpoint: Checkpoint, sender: Sender) -> None:
        self._unanswered.setdefault(checkpoint.task, {})[sender] = checkpoint
        self._advance(checkpoint.task)

    def _advance(self, task: bytes) -> None:
        """Fetches one version at a time, and passes over those that have come meanwhile."""
        offers = self._unanswered.get(task)
        if offers and task not in self._fetching:
            sender, best = max(offers.items(), key=lambda offer: offer[1].version)
            if self._is_news(best) and self._context.blobs.has(best.blobs):
                self._keep(best, sender)
            elif self._is_news(best):
                self._fetch(best, sender)
        self._answer(task)

    def _fetch(self, checkpoint: Checkpoint, sender: Sender) -> None:
        """Asks others only if the sender fails, since whoever is asked keeps a copy."""
        context, task = self._context, checkpoint.task

        def after_sender(failure: TransferFailure | None) -> None:
            if failure and failure.kind == "unreachable":
                context.blobs.fetch(failure.digests, context.ring.addresses(), fetched)
            else:
                fetched(failure)

        def fetched(failure: TransferFailure | None) -> None:
            self._fetching.discard(task)
            if self._closed:
                return
            if failure is None and self._is_news(checkpoint):
                self._keep(checkpoint, sender)
            elif failure and self._unanswered.get(task, {}).get(sender) is checkpoint:
                self._reply(sender, checkpoint, failure.text)
            self._advance(task)
            questions, self._questions = self._questions, []
            for question in questions:
                self.look_up(*question)

        self._fetching.add(task)
        peer = context.ring.peers.get(sender if isinstance(sender, str) else sender.overlord)
        context.blobs.fetch(checkpoint.blobs, [peer.address] if peer else [], after_sender)

    def _keep(self, checkpoint: Checkpoint, sender: Sender) -> None:
        task = checkpoint.task

        def stored() -> None:
            if task in self.newest and not self._closed:
                self._on_disk[task] = checkpoint.version
                self._answer(task)

        is_first, self.newest[task] = task not in self.newest, checkpoint
        self._context.journal.put_checkpoint(self._job, checkpoint, stored)
        for holder in self._theirs:
            if holder == sender:
                self._note_theirs(holder, task, checkpoint.version)
            else:
                self._send(holder, PutCheckpoint(self._job, checkpoint))
        if is_first:
            self._on_new(task)

    def _answer(self, task: bytes) -> None:
        for sender, checkpoint in list(self._unanswered.get(task, {}).items()):
            if not self._is_wanted(checkpoint) or self._is_safe(checkpoint, sender):
                self._reply(sender, checkpoint)

    def _reply(self, sender: Sender, checkpoint: Checkpoint, trouble: str = "") -> None:
        task, blob = checkpoint.task, checkpoint.blob
        del self._unanswered[task][sender]
        if not self._unanswered[task]:
            del self._unanswered[task]
        if blob and self.newest.get(task) != checkpoint:
            self._context.journal.release([blob])
        self._send(sender, CheckpointStored(self._job, task, checkpoint.version, blob, trouble))

    def _is_safe(self, checkpoint: Checkpoint, sender: Sender) -> bool:
        """Whether it, or a later one, is on this disk; or for a drone, on enough disks."""
        stored = self._on_disk.get(checkpoint.task)
        is_here = stored is not None and stored >= checkpoint.version
        if isinstance(sender, str):
            return is_here
        others, counts_itself, needed = self._context.disks_that_count(self._job)
        copies = sum(self._has(holder, checkpoint) for holder in others)
        return self._context.knows_ring and copies + (is_here and counts_itself) >= needed

    def _has(self, holder: str, checkpoint: Checkpoint) -> bool:
        version = self._theirs.get(holder, {}).get(checkpoint.task)
        return version is not None and version >= checkpoint.version

    def _note_theirs(self, holder: str, task: bytes, version: CheckpointVersion) -> None:
        if (theirs := self._theirs.get(holder)) is not None:
            theirs[task] = max(version, theirs.get(task, version))

    def _send(self, receiver: Sender, message: Message) -> None:
        if isinstance(receiver, str):
            self._context.ring.send(receiver, message)
        else:
            self._context.tell(receiver, message)

    # Giving them out

    def look_up(self, drone: Route, tasks: Sequence[bytes]) -> None:
        """Waits for a newer checkpoint that is on its way in."""
        if not self._fetching.isdisjoint(tasks):
            self._questions.append((drone, tasks))
            return
        found = [c for task in tasks if (c := self.newest.get(task)) and self._is_wanted(c)]
        for batch in batches(found):
            self._send(drone, CheckpointsFound(self._job, tuple(c.task for c in batch), batch))
        if others := set(tasks).difference(checkpoint.task for checkpoint in found):
            self._send(drone, CheckpointsFound(self._job, tuple(sorted(others))))

    # Deleting them

    def on_records(self, records: Collection[Record]) -> None:
        if not self.newest:
            return
        for record in records:
            head = record.head
            if not isinstance(head, Results) or head.round != self._state.round:
                continue
            if ended := self.newest.keys() & head.subtasks:
                self._ended_subtasks.update(ended - _with_lost_data(record))
        if not self._pruning:
            self._pruning = True
            self._context.world.later(PRUNE_SECONDS, self._prune)

    def _prune(self) -> None:
        """A subtask that is cancelled has no outcome. Its checkpoint goes with its root task."""
        ended, self._ended_subtasks, self._pruning = self._ended_subtasks, set(), False
        is_over = partial(self._is_over, ended)
        for checkpoint in [] if self._closed else list(filter(is_over, self.newest.values())):
            task = checkpoint.task
            del self.newest[task]
            for versions in (self._on_disk, *self._theirs.values()):
                versions.pop(task, None)
            self._context.journal.drop_checkpoint(self._job, task)
            for sender, offered in list(self._unanswered.get(task, {}).items()):
                if offered.version <= checkpoint.version:
                    self._reply(sender, offered)

    def _is_over(self, ended_subtasks: set[bytes], checkpoint: Checkpoint) -> bool:
        return checkpoint.task in ended_subtasks or not self._is_wanted(checkpoint)

    def _is_news(self, checkpoint: Checkpoint) -> bool:
        known = self.newest.get(checkpoint.task)
        return self._is_wanted(checkpoint) and (not known or known.version < checkpoint.version)

    def _is_wanted(self, checkpoint: Checkpoint) -> bool:
        """One from a round or generation that this holder has yet to hear of is wanted."""
        state, root = self._state, checkpoint.task[:ID_PART_BYTES]
        current = state.round, state.generations.get(root_index(root), 0)
        its_own = checkpoint.version.round, checkpoint.version.generation
        if its_own != current:
            return its_own > current
        return state.final_status == "running" and not state.root_has_ended(root)


def _with_lost_data(record: Record) -> set[bytes]:
    """These subtasks run again, once their parents have made that data again."""
    report: Report = unpack(record.body, Report)
    return {outcome.id for outcome in report.outcomes if is_data_lost(outcome.failure)}
