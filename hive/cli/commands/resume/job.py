"""A job that is sent the results of its finished items along with the items."""

from collections import Counter
from collections.abc import Callable

from msgspec.structs import replace

from hive.cli.commands.resume.finished import FinishedItem, FinishedItems
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.session import Session
from hive.limits import BATCH_BYTES
from hive.wire.codec import pack
from hive.wire.ranges import spans_of
from hive.wire.records import Item, Report, Results
from hive.wire.tasks import ID_PART_BYTES, Spec, root_id, root_index

_BATCH_ITEMS = 1024


class ResumedJob(RemoteJob):
    """Each result goes ahead of its item, so the hive never lends that item's task.

    To the hive and to every reader it is an ordinary job, which `hive result`, `hive retry` and a
    later `--resume` can use without the earlier one.
    """

    def __init__(
        self,
        session: Session,
        deliver: Callable[[Delivery], None],
        spec: Spec,
        finished: FinishedItems,
        on_last_item: Callable[[Counter[str], int], None],
        is_streamed: bool,
    ) -> None:
        """`on_last_item` is told how many were reused from each job, and how many there are."""
        self._finished = finished
        self._on_last_item = on_last_item
        self._batch_items = 1 if is_streamed else _BATCH_ITEMS
        self._reused: Counter[str] = Counter()
        self._held_items: list[Item] = []
        self._held_reports: list[Report] = []
        self._held_bytes = 0
        self._held_blobs: tuple[str, ...] = ()
        super().__init__(session, deliver, spec, echo=True)

    def add(self, item: Item) -> None:
        position = self.count + len(self._held_items)
        self._held_items.append(item)
        self._held_blobs += item.blobs
        earlier = self._finished.take(item, position)
        is_reused = earlier is not None and self._reuse(earlier, position)
        self._held_bytes += item.weight
        is_full = len(self._held_items) >= self._batch_items or self._held_bytes >= BATCH_BYTES
        if is_full or not is_reused:
            self._send_held()

    def add_range(self, numbers: range) -> None:
        for position, earlier in self._finished.among(numbers) if numbers else ():
            self._reuse(earlier, self.count + position)
        self._send_held()
        super().add_range(numbers)

    def seal(self) -> None:
        self._send_held()
        self._finished.close()
        self._on_last_item(self._reused, self.count)
        super().seal()

    def unsent_blobs(self) -> set[str]:
        return {*self._held_blobs, *super().unsent_blobs()}

    def _reuse(self, earlier: FinishedItem, position: int) -> bool:
        if not self._finished.fetch_blobs(earlier):
            return False
        for report in self._finished.reports(earlier):
            size = len(pack(report))
            if self._held_bytes + size > BATCH_BYTES:
                self._send_reports()
            self._held_reports.append(_moved(report, position))
            self._held_bytes += size
            self._held_blobs += report.blobs()
        if len(self._held_reports) >= _BATCH_ITEMS:
            self._send_reports()
        self._reused[earlier.job] += 1
        return True

    def _send_held(self) -> None:
        self._send_reports()
        items, self._held_items = self._held_items, []
        for item in items:
            super().add(item)
        self._held_blobs, self._held_bytes = (), 0

    def _send_reports(self) -> None:
        reports, self._held_reports = self._held_reports, []
        self._held_bytes = sum(item.weight for item in self._held_items)
        if not reports:
            return
        whole = Report(
            output=tuple(each for report in reports for each in report.output),
            saved=tuple(each for report in reports for each in report.saved),
            outcomes=tuple(each for report in reports for each in report.outcomes),
            collected=tuple(each for report in reports for each in report.collected),
        )
        succeeded = spans_of(root_index(outcome.id) for outcome in whole.outcomes)
        seconds = sum((outcome.seconds for outcome in whole.outcomes), 0.0)
        self.add_record(Results(0, "", succeeded, seconds=seconds), pack(whole), whole.blobs())
        self._held_blobs = tuple(digest for item in self._held_items for digest in item.blobs)


def _moved(report: Report, position: int) -> Report:
    """The report, as if its item had had this position."""

    def task(old: bytes) -> bytes:
        return root_id(position) + old[ID_PART_BYTES:]

    return Report(
        output=tuple(replace(each, task=task(each.task)) for each in report.output),
        saved=tuple(replace(each, task=task(each.task)) for each in report.saved),
        outcomes=tuple(replace(each, id=task(each.id)) for each in report.outcomes),
        collected=tuple(replace(each, task=task(each.task)) for each in report.collected),
    )
