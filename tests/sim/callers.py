"""A simulated user's program: it writes a job, and reads it as `hive map` or an Executor would."""

import pickle
from collections import defaultdict, deque

from hive.client.core.channel import Accepted, Rewound
from hive.client.core.outcomes import OutcomeTracker
from hive.wire.codec import pack
from hive.wire.messages import Forget, Refusal, Replicate, Watching
from hive.wire.records import Item, Items, Results, Seal
from hive.wire.tasks import root_index
from tests.sim.blobs import blob_name
from tests.sim.programs import pickled


class Caller:
    """Has a client of its own."""

    def __init__(self, hive, job):
        self.job = job
        self.node = hive.start_client()
        self.tracker = OutcomeTracker()
        self.outcomes = {}
        self.failures = {}
        self.times = []
        self.printed = defaultdict(list)
        """By root task: the numbers that it and its subtasks printed."""
        self.files = defaultdict(list)
        """By root task: the names of the files that were fetched."""
        self.inputs = set()
        """The blobs that it has submitted."""
        self.notices = []
        self.accepted = False
        self.ended = None
        """The Refusal or Forget that ended it."""
        self.on_stored = lambda: None
        self.channel = None
        self._calls = None
        self._sending = False
        self._inbox = deque()
        self._fetching = self._rewinding = False

    @property
    def finished(self):
        if self._calls is not None and len(self.outcomes) == self._calls:
            return True
        return self.tracker.finished or self.ended is not None

    @property
    def is_program(self):
        return self._calls is not None

    def attach(self):
        self.channel = self.node.core.attach(self.job, self.on_event, lambda: self.on_stored())
        return self

    def submit(self, spec, total, chunk, pause, large_items):
        """With `chunk`, items are sent that many at a time, `pause` apart; otherwise as a range."""
        self._add_input(spec.bundle)
        self._calls = total if spec.kind == "calls" else None
        self._sending = True
        core = self.node.core
        self.channel = core.open(self.job, spec, self.on_event, lambda: self.on_stored())
        self.channel.watch()

        def send(start):
            stop = min(total, start + (chunk or total))
            if not self._sending:
                return
            if start == total:
                self._sending = False
                if self._calls is None:
                    self.channel.write(Seal(total))
                self.accepted = not self.channel.outbox.unacknowledged
                return
            if chunk:
                items = tuple(self._item(n, large_items) for n in range(start, stop))
                blobs = [digest for item in items for digest in item.blobs]
                self.channel.write(Items(start, stop), pack(items), blobs)
            else:
                self.channel.write(Items(start, stop, start))
            self.node.host.later(pause, send, stop)

        send(0)

    def input_of(self, n):
        """The blob of that item, if items are large."""
        return blob_name(f"{self.job} item {n}".encode())

    def stop_sending(self):
        self._sending = False

    def on_event(self, event):
        if isinstance(event, Accepted):
            self.accepted = not self._sending
        elif isinstance(event, Forget) or (isinstance(event, Refusal) and event.final):
            self.ended, self._sending = event, False
            self.node.core.detach(self.channel)
        elif isinstance(event, Refusal):
            self.notices += [event.reason] * event.reason.startswith("drone")
        else:
            self._inbox += event.records if isinstance(event, Replicate) else [event]
            self._read()

    def _item(self, n, large):
        blobs = (self._add_input(self.input_of(n)),) if large else ()
        return Item(pickled((n,)), blobs)

    def _add_input(self, digest):
        self.inputs.add(digest)
        self.node.host.blobs.disk.add(digest)
        return digest

    def _read(self):
        while self._inbox and not self._fetching:
            first = self._inbox.popleft()
            if self._rewinding:
                self._rewinding = not isinstance(first, Rewound)
            elif isinstance(first, Watching):
                self._take(self.tracker.on_watching(first))
            elif hasattr(first, "head"):
                self._read_record(first)

    def _read_record(self, record):
        def fetched(failure):
            self._fetching = False
            if failure:
                self._rewinding = True
                self.tracker.on_rewind()
                self.channel.rewind(self.tracker.have.numbers())
            else:
                self._take([self.tracker.on_results(record, record.head)])
            self.node.host.soon(self._read)

        self.channel.credit(record.weight)
        if not isinstance(record.head, Results):
            self.tracker.on_other_record(record)
        elif needed := self.tracker.blobs_needed(record, record.head):
            self._fetching = True
            self.node.core.fetch(needed, fetched)
        else:
            self._take([self.tracker.on_results(record, record.head)])

    def _take(self, updates):
        for update in updates:
            for output in update.report.output:
                self.printed[root_index(output.task)] += map(int, output.data.split())
            for saved in update.report.saved:
                assert self.node.host.blobs.has([saved.blob]), "a saved file was not fetched"
                self.files[root_index(saved.task)].append(int(saved.name))
            self.notices += [notice.text for notice in update.report.notices]
            for outcome in update.outcomes:
                index = root_index(outcome.id)
                assert index not in self.outcomes, f"two outcomes for task {index} of {self.job}"
                assert self.node.host.blobs.has(outcome.blobs), "a result was not fetched"
                if failure := outcome.failure:
                    self.failures[index] = failure
                self.outcomes[index] = failure.type if failure else pickle.loads(outcome.value)
                self.times.append(self.node.host.network.now)
