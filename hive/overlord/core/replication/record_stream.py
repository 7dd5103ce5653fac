"""Streams one job's records to one reader: from the journal until it has caught up, then live."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from hive.journal.port import Journal, Page
from hive.overlord.core.replication.job_state import JobState
from hive.wire.codec import batches
from hive.wire.messages import Message, Replicate
from hive.wire.records import Record, RecordSet, Tuples
from hive.wire.world import Action

WINDOW = 4 * 1024 * 1024
"""Bytes that the reader may be behind by. A slow reader then costs no memory here."""


class RecordStream:
    """Sends a reader the records that it lacks, at the pace at which it returns Credit."""

    def __init__(
        self,
        job: str,
        journal: Journal,
        state: JobState,
        theirs: RecordSet,
        send: Callable[[Message], None],
        on_live: Action = lambda: None,
        check: Callable[[Sequence[Record], Action], None] = lambda records, then: then(),
        with_tuples: bool = True,
    ) -> None:
        """`check` is given each page from the journal, and says when it may be sent."""
        self.theirs = theirs
        self.live = False
        self._job = job
        self._journal = journal
        self._state = state
        self._check = check
        self._with_tuples = with_tuples
        self._control_sent = 0
        self._send = send
        self._on_live = on_live
        self._cursor = 0
        self._uncredited = 0
        self._meanwhile: list[Record] | None = None  # not None while a page is being read
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def leave_out(self, records: Sequence[Record]) -> None:
        for record in records:
            self.theirs.add(record)

    def on_new_records(self, records: Sequence[Record]) -> None:
        if self._meanwhile is not None:
            self._meanwhile += records
        elif self.live and self._uncredited < WINDOW:
            self._send_records(records)
        else:
            self.live = False

    def credit(self, weight: int) -> None:
        self._uncredited = max(0, self._uncredited - weight)
        self.pump()

    def pump(self) -> None:
        if self.live or self._meanwhile is not None or self._uncredited >= WINDOW:
            return
        if self.theirs.covers(self._state.have):
            self._go_live()
        else:
            self._meanwhile = []
            self._journal.read(self._job, self._cursor, self.theirs.numbers(), self._on_page)

    def _on_page(self, page: Page) -> None:
        if not self._closed:
            self._check(page.records, lambda: self._send_page(page))

    def _send_page(self, page: Page) -> None:
        if self._closed:
            return
        # So a reader that has only part of the job knows how many items there are, and which
        # outcomes no longer count.
        self._send_records(self._state.control[self._control_sent :])
        self._control_sent = len(self._state.control)
        meanwhile, self._meanwhile = self._meanwhile or [], None
        self._cursor = page.cursor
        self._send_records(page.records)
        if page.last:
            self._send_records(meanwhile)
            self._go_live()
        else:
            self.pump()

    def _go_live(self) -> None:
        self.live = True
        self._on_live()

    def _send_records(self, records: Sequence[Record]) -> None:
        if self._state.has_tuples and not self._with_tuples:
            records = [
                replace(each, body=b"", blobs=()) if isinstance(each.head, Tuples) else each
                for each in records
            ]
        for batch in batches(record for record in records if self.theirs.add(record)):
            self._uncredited += sum(record.weight for record in batch)
            self._send(Replicate(self._job, batch))
