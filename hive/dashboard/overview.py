"""The hive as the page shows it: its nodes, its rate of tasks, and which nodes came and went."""

from collections import Counter, deque
from collections.abc import Iterable
from heapq import nlargest

from msgspec.structs import asdict, replace

from hive.display.job_states import HiveActivity
from hive.display.running import TaskRow, TaskRows
from hive.wire.messages import DroneState, HiveStatus, OverlordState, Summary

SAMPLES = 600
"""Ten minutes of the chart, at one status a second."""
CHANGES = 30
JOBS_SHOWN = 200
TASKS_SHOWN = 1000
"""These and CHANGES keep the answer small, as every viewer asks for it each second."""
GONE_SECONDS = 60.0
"""A node that no longer answers stays in the drawing for this long."""
GONE_NODES = 256
"""Bounds how many such nodes are remembered."""

Node = OverlordState | DroneState


class Overview:
    """Built from successive statuses. The page is told ages, so no two clocks need agree."""

    def __init__(self) -> None:
        self.outage = "looking for an overlord"
        """Why nothing here is current. Empty while the hive answers."""
        self.overlords: dict[str, OverlordState] = {}
        self.drones: dict[str, DroneState] = {}
        self.jobs: dict[str, Summary] = {}
        self._activity = HiveActivity(())
        self._rows = TaskRows()
        self._tasks: list[TaskRow] | None = None
        self._unlisted = 0
        self._silent: tuple[str, ...] = ()
        self._heard: float | None = None
        self._gone: dict[str, tuple[float, Node]] = {}
        self._changes: deque[tuple[float, str, str, str]] = deque(maxlen=CHANGES)
        self._samples: deque[tuple[float, float | None, int, int]] = deque(maxlen=SAMPLES)

    def on_outage(self, reason: str, now: float) -> None:
        self.outage = reason
        if self._heard is not None:
            self._samples.append((now, None, 0, 0))

    def on_nodes(self, status: HiveStatus, now: float) -> None:
        before: dict[str, Node] = {**self.overlords, **self.drones}
        finished = self._count_finished(status.drones)
        self.overlords = {overlord.name: overlord for overlord in status.overlords}
        if self._heard is not None:
            self._note_changes(before, now)
            busy = sum(drone.busy_slots for drone in self.drones.values())
            slots = sum(drone.offer.slots for drone in self.drones.values())
            self._samples.append((now, round(finished / (now - self._heard), 2), busy, slots))
        self._activity = HiveActivity(status.drones)
        self.outage, self._heard = "", now

    def on_tasks(self, status: HiveStatus | None) -> None:
        """None if they were not asked for."""
        self._tasks = self._rows.of(status.tasks) if status else None
        self._unlisted, self._silent = (status.unlisted, status.silent) if status else (0, ())

    def tasks_view(self, job: str = "") -> dict[str, object] | None:
        """Of one job, or of all. None until they have been asked for."""
        if self._tasks is None:
            return None
        tasks = [task for task in self._tasks if task["job"].startswith(job)]
        shown = [{**task, "input": None} for task in tasks[:TASKS_SHOWN]]
        more = len(tasks) - len(shown) + (0 if job else self._unlisted)
        return {"tasks": shown, "more": more, "silent": self._silent}

    def job_view(self, job: Summary) -> dict[str, object]:
        state = self._activity.state_of(job)
        return {
            **asdict(job),
            "failed": job.failed - job.withdrawn,
            "figures": asdict(job.figures),
            "word": state.word,
            "why": state.why,
            "running": self._activity.running_tasks(job),
        }

    def on_jobs(self, jobs: Iterable[Summary]) -> None:
        # Two rings that have just merged may each still name a home for the same job.
        self.jobs = {job.job: job for job in sorted(jobs, key=lambda job: job.updated)}

    def view(self, now: float) -> dict[str, object]:
        nodes: list[tuple[Node, bool]] = [(node, True) for _, node in self._gone.values()]
        nodes += [(node, False) for node in self.overlords.values()]
        nodes += [(node, False) for node in self.drones.values()]
        nodes.sort(key=lambda entry: entry[0].name)
        shown = nlargest(
            JOBS_SHOWN, self.jobs.values(), key=lambda job: (job.state == "running", job.created)
        )
        return {
            "outage": self.outage,
            "age": None if self._heard is None else now - self._heard,
            "overlords": [_overlord(n, gone) for n, gone in nodes if isinstance(n, OverlordState)],
            "drones": [_drone(n, gone) for n, gone in nodes if isinstance(n, DroneState)],
            "samples": [(round(now - at, 2), *rest) for at, *rest in self._samples],
            "changes": [(round(now - at), *rest) for at, *rest in reversed(self._changes)],
            "jobs": [self.job_view(job) for job in shown],
            "running": self.tasks_view(),
            "states": Counter(self._activity.state_of(job).word for job in self.jobs.values()),
        }

    def _count_finished(self, drones: Iterable[DroneState]) -> int:
        """Takes the drones in, and returns how many tasks they have finished since last seen."""
        known = {name: n for name, (_, n) in self._gone.items() if isinstance(n, DroneState)}
        known |= self.drones
        self.drones, finished = {}, 0
        for drone in drones:
            earlier = known.get(drone.name, drone).finished
            # A new supervisor says 0 until the drone has reported to it.
            self.drones[drone.name] = replace(drone, finished=max(earlier, drone.finished))
            finished += max(0, drone.finished - earlier)
        return finished

    def _note_changes(self, before: dict[str, Node], now: float) -> None:
        present: dict[str, Node] = {**self.overlords, **self.drones}
        for name in sorted(before.keys() - present.keys()):
            self._gone[name] = now, before[name]
            self._changes.append((now, _kind(before[name]), name, "gone"))
        for name in sorted(present.keys() - before.keys()):
            change = "back" if self._gone.pop(name, None) else "joined"
            self._changes.append((now, _kind(present[name]), name, change))
        recent = [entry for entry in self._gone.items() if now - entry[1][0] < GONE_SECONDS]
        self._gone = dict(recent[-GONE_NODES:])


def _kind(node: Node) -> str:
    return "drone" if isinstance(node, DroneState) else "overlord"


def _overlord(overlord: OverlordState, gone: bool) -> dict[str, object]:
    return {**asdict(overlord), "address": str(overlord.address), "gone": gone}


def _drone(drone: DroneState, gone: bool) -> dict[str, object]:
    fields = asdict(drone)
    del fields["offer"], fields["jobs"]
    fields["load"] = asdict(drone.load)
    fields["busy"] = drone.busy_slots
    return {**fields, "slots": drone.offer.slots, "has": drone.offer.has, "gone": gone}
