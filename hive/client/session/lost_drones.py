"""Tells the user who waits for a job that a drone has gone while it ran some of the job's tasks."""

from collections.abc import Callable, Iterable

from hive.client.core.client import ClientCore
from hive.client.session.queue_notices import SILENT_SECONDS
from hive.wire.messages import HiveStatus, Progress
from hive.wire.ranges import Ranges
from hive.wire.records import Notice, Record, Results
from hive.wire.tasks import ID_PART_BYTES, root_index

LOOK_SECONDS = 1.0


class LostDroneNotices:
    """Asks for the hive's status when a drone stops reporting the root tasks that it runs.

    No overlord could say it instead, since the one that knew may have gone with the drone.
    Use it on the core's thread.
    """

    def __init__(self, core: ClientCore, job: str, notify: Callable[[Notice], None]) -> None:
        self._core = core
        self._job = job
        self._notify = notify
        self._running: dict[str, tuple[list[int], float]] = {}
        """Each drone's tasks, and when it reported them."""
        self._looking = False

    def on_progress(self, progress: Progress) -> None:
        roots = [root_index(r.task) for r in progress.tasks if len(r.task) == ID_PART_BYTES]
        self._note(progress.drone, roots)

    def on_records(self, records: Iterable[Record]) -> None:
        """A drone that drains may leave with no report after its last result."""
        for head in (record.head for record in records if self._running):
            if isinstance(head, Results) and head.drone in self._running:
                ended, (roots, _) = Ranges(head.succeeded + head.failed), self._running[head.drone]
                self._note(head.drone, [index for index in roots if index not in ended])

    def _note(self, drone: str, roots: list[int]) -> None:
        if not roots:
            self._running.pop(drone, None)
            return
        self._running[drone] = roots, self._core.world.now()
        if not self._looking:
            self._looking = True
            self._core.world.later(SILENT_SECONDS, self._look)

    def _silent(self) -> list[str]:
        now = self._core.world.now()
        return [drone for drone, (_, at) in self._running.items() if now - at >= SILENT_SECONDS]

    def _look(self) -> None:
        self._looking = bool(self._running) and self._job in self._core.channels
        if self._looking and self._silent():
            self._core.get_status(None, self._on_status)
        elif self._looking:
            self._core.world.later(LOOK_SECONDS, self._look)

    def _on_status(self, status: HiveStatus) -> None:
        listed = {drone.name: drone for drone in status.drones}
        for name in self._silent() if self._job in self._core.channels else ():
            if name not in listed:
                self._tell(name, len(self._running.pop(name)[0]))
            elif all(each.job != self._job for each in listed[name].jobs):
                del self._running[name]
        self._core.world.later(SILENT_SECONDS, self._look)

    def _tell(self, drone: str, count: int) -> None:
        tasks = "its task starts" if count == 1 else f"its {count:,} tasks start"
        text = (
            f"lost drone {drone}. Unless it comes back, {tasks} again on another drone, "
            "from the last checkpoint if there is one"
        )
        self._notify(Notice("info", text))
