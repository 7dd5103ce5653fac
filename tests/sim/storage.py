"""Simulated disks and journals."""

from msgspec.structs import replace

from hive.journal.port import Page, Recovered
from hive.wire.records import Items, RecordSet, Results
from tests.sim.blobs import BlobDisk

PAGE = 7


class Disk:
    """What outlives an overlord's process."""

    def __init__(self):
        self.jobs = {}
        self.checkpoints = {}
        """By job, and then by task."""
        self.forgotten = []
        self.blobs = BlobDisk()
        self.full = False
        self.dropping = set()
        """Jobs whose deletion is queued, and has not reached the disk yet."""
        self.clock = 0.0
        """For how long its overlords have run, up to the last commit."""
        self.touched = {}

    def keys(self, job):
        return {(record.origin, record.number) for record in self.jobs.get(job, ())}

    def recovered(self):
        return [
            Recovered(
                job,
                [replace(record, body=b"") for record in records],
                self.clock - self.touched[job],
                list(self.checkpoints.get(job, {}).values()),
            )
            for job, records in self.jobs.items()
        ]


class SimJournal:
    def __init__(self, host, disk, on_drop):
        self._host = host
        self._disk = disk
        disk.dropping.clear()
        self._on_drop = on_drop
        self._started = host.now() - disk.clock
        self._pending = []
        self._answered = 0.0

    def append(self, job, records, then, urgent):
        self._queue("append", job, list(records), then)

    def put_checkpoint(self, job, checkpoint, then):
        self._queue("checkpoint", job, (checkpoint.task, checkpoint), then)

    def drop_checkpoint(self, job, task):
        self._queue("checkpoint", job, (task, None), lambda: None)

    def release(self, digests):
        stored = [each for job in self._disk.checkpoints.values() for each in job.values()]
        waiting = [change[1] for verb, _, change, _ in self._pending if verb == "checkpoint"]
        self._disk.blobs.delete(set(digests) - {each.blob for each in stored + waiting if each})

    def drop(self, job):
        self._on_drop(self._disk, job, self._visible(job))
        self._disk.dropping.add(job)
        self._queue("drop", job, [], lambda: self._disk.dropping.discard(job))

    def forget(self, job, then):
        self._queue("forget", job, [], then)

    def read(self, job, cursor, skip, then):
        records, skipped = self._visible(job), RecordSet(skip)
        page = [r for r in records[cursor : cursor + PAGE] if not skipped.has(r.origin, r.number)]
        stop = min(len(records), cursor + PAGE)
        self._answer(then, Page(page, stop, stop == len(records)))

    def items(self, job, start, stop, then):
        chunks = [r for r in self._visible(job) if isinstance(r.head, Items)]
        found = [r for r in chunks if r.head.start < stop and r.head.stop > start]
        self._answer(then, sorted(found, key=lambda r: r.head.start)[:2])

    def subtasks(self, job, ids, then):
        wanted = set(ids)
        results = (r for r in self._visible(job) if isinstance(r.head, Results))
        self._answer(then, [r for r in results if wanted.intersection(r.head.subtasks)])

    def blobs(self, job, after, then):
        digests = {digest for record in self._disk.jobs.get(job, ()) for digest in record.blobs}
        self._answer(then, sorted(digest for digest in digests if digest > after)[: 3 * PAGE])

    def _visible(self, job):
        records = list(self._disk.jobs.get(job, ()))
        for verb, name, new, _ in self._pending:
            if name == job and verb != "checkpoint":
                records = records + new if verb == "append" else []
        return records

    def _answer(self, then, value):
        network = self._host.network
        self._answered = max(self._answered, network.now + network.delay())
        self._host.later(self._answered - network.now, then, value)

    def _queue(self, *request):
        if not self._pending:
            self._host.later(self._host.random.uniform(0.001, 0.05), self._commit)
        self._pending.append(request)

    def _commit(self):
        disk = self._disk
        if disk.full:
            self._host.later(self._host.network.patience(0.5), self._commit)
            return
        pending, self._pending = self._pending, []
        disk.clock = self._host.now() - self._started
        replaced = []
        for verb, job, records, _ in pending:
            if verb == "append":
                disk.jobs.setdefault(job, []).extend(records)
                disk.touched[job] = disk.clock
            elif verb == "checkpoint":
                kept, (task, new) = disk.checkpoints.setdefault(job, {}), records
                replaced.append(kept.pop(task, None))
                kept.update({task: new} if new else {})
            else:
                replaced += disk.checkpoints.pop(job, {}).values()
                disk.blobs.delete(d for record in disk.jobs.pop(job, ()) for d in record.blobs)
                disk.forgotten += [job] * (verb == "forget")
        self.release(each.blob for each in replaced if each)
        for *_, then in pending:
            then()
