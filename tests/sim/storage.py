"""Simulated disks, journals and blob stores."""

from msgspec.structs import replace

from hive.journal.port import Page, Recovered
from hive.wire.records import Items, RecordSet, Results
from hive.wire.world import TransferFailure

PAGE = 7


class Disk:
    """What outlives a process."""

    def __init__(self):
        self.jobs = {}
        self.forgotten = []
        self.blobs = set()
        self.full = False

    def keys(self, job):
        return {(record.origin, record.number) for record in self.jobs.get(job, ())}

    def recovered(self):
        return [
            Recovered(job, [replace(record, body=b"") for record in records], 0.0)
            for job, records in self.jobs.items()
        ]


class SimJournal:
    def __init__(self, host, disk):
        self._host = host
        self._disk = disk
        self._pending = []
        self._answered = 0.0

    def append(self, job, records, then, urgent):
        self._queue(job, list(records), then)

    def forget(self, job):
        self._queue(job, None, lambda: None)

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

    def _visible(self, job):
        unwritten = [r for name, records, _ in self._pending if name == job for r in records or ()]
        return [*self._disk.jobs.get(job, ()), *unwritten]

    def _answer(self, then, value):
        network = self._host.network
        self._answered = max(self._answered, network.now + network.delay())
        self._host.later(self._answered - network.now, then, value)

    def _queue(self, job, records, then):
        if not self._pending:
            self._host.later(self._host.random.uniform(0.001, 0.05), self._commit)
        self._pending.append((job, records, then))

    def _commit(self):
        if self._disk.full:
            self._host.later(0.5, self._commit)
            return
        pending, self._pending = self._pending, []
        for job, records, _ in pending:
            if records is None:
                self._disk.jobs.pop(job, None)
                self._disk.forgotten.append(job)
            else:
                self._disk.jobs.setdefault(job, []).extend(records)
        for _, _, then in pending:
            then()


class SimBlobs:
    each = 100_000

    def __init__(self, host, held):
        self.held = held
        self.upstream = tuple
        self._host = host
        host.blobs = self

    def has(self, digests):
        return self.held.issuperset(digests)

    def size(self, digests):
        return self.each * len(self.held.intersection(digests))

    def fetch(self, digests, sources, then):
        def attempt():
            for digest in digests:
                if digest in self.held or any(self._get(digest, at, True) for at in sources):
                    self.held.add(digest)
            missing = tuple(digest for digest in digests if digest not in self.held)
            failure = TransferFailure("nobody has it", "unreachable", missing) if missing else None
            self._host.later(0.3 if missing else 0, then, failure)

        self._host.later(self._pause(), attempt)

    def push(self, digests, target, then):
        def attempt():
            other = self._reach(target)
            if other:
                other.held.update(self.held.intersection(digests))
            failure = TransferFailure("out of reach", "unreachable", tuple(digests))
            self._host.later(0 if other else 0.3, then, None if other else failure)

        self._host.later(self._pause(), attempt)

    def _pause(self):
        return self._host.network.delay() * self._host.random.choice((2, 2, 2, 40))

    def _reach(self, address):
        network = self._host.network
        other = network.listener_at(address)
        if other and other.frozen is None and network.connects(self._host.machine, other.machine):
            return other.blobs
        return None

    def _get(self, digest, source, onward):
        other = self._reach(source)
        if other and onward and any(other._get(digest, at, False) for at in other.upstream()):
            other.held.add(digest)
        return bool(other) and digest in other.held
