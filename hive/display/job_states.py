"""Says what a job is doing in one word, and why its tasks do not start."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hive.wire.messages import DroneState, Summary

OWNERS_NAMED = 3
JOBS_PER_SECOND = 500
"""A long list of jobs is asked for less often, so that it costs the overlords little."""


class ShownState(NamedTuple):
    """A finer form of `Summary.state`, whose values programs rely on."""

    word: str
    why: str = ""


class HiveActivity:
    """What the drones of one status are busy with. Asking about a job then costs little."""

    def __init__(self, drones: Iterable[DroneState]) -> None:
        self.running: Counter[str] = Counter()
        """By job: the tasks that occupy slots."""
        self._begun: set[str] = set()
        self._fetching: dict[str, str] = {}
        self._owners: set[str] = set()
        self._priorities: set[int] = set()
        self._slots = self._idle = 0
        self._absent: Counter[str] = Counter()
        for drone in drones:
            self._add(drone)

    def has_begun(self, job: str) -> bool:
        return job in self._begun

    @property
    def lacks_drones(self) -> bool:
        """There are none, or all are paused. Each job's home then says so too."""
        return not self._slots and set(self._absent) <= {"paused"}

    def running_tasks(self, summary: Summary) -> int:
        """A drone's last report may be from before the job ended."""
        return self.running[summary.job] if summary.state == "running" else 0

    def state_of(self, summary: Summary) -> ShownState:
        only_withdrawn = summary.state == "failed" and 0 < summary.failed == summary.withdrawn
        if summary.state == "done" or only_withdrawn:
            # Without a seal, its client vanished before it had sent every item.
            return ShownState("done" if summary.sealed else "incomplete")
        if summary.state != "running":
            return ShownState(summary.state)
        lacks = summary.waiting_for and f"waiting for {summary.waiting_for}"
        if summary.started or self.has_begun(summary.job):
            lacks = lacks or self.why_displaced(summary)
            return ShownState("waiting" if lacks else "running", lacks)
        return ShownState("queued", lacks or self._why_queued(summary))

    def why_displaced(self, summary: Summary) -> str:
        """Empty unless the job has started, and other jobs now keep its tasks from every slot."""
        is_left = summary.state == "running" and summary.succeeded + summary.failed < summary.total
        is_absent = not (self.has_begun(summary.job) or summary.job in self._fetching)
        if summary.started and is_left and is_absent and self._slots and not self._idle:
            return f"waiting for a slot: {self._why_queued(summary)}"
        return ""

    def _add(self, drone: DroneState) -> None:
        for job in drone.jobs:
            self.running[job.job] += job.running
            if job.fetching and not job.running:
                self._fetching[job.job] = drone.name
            else:
                self._begun.add(job.job)
        if drone.trouble or drone.state != "working":
            self._absent["unable to run tasks" if drone.trouble else drone.state] += 1
            return
        self._slots += drone.offer.slots
        self._idle += max(0, drone.offer.slots - drone.busy_slots)
        self._owners.update(job.owner for job in drone.jobs if job.slots)
        self._priorities.update(job.priority for job in drone.jobs if job.slots)

    def _why_queued(self, summary: Summary) -> str:
        """Empty if nothing is known to be in its way."""
        if drone := self._fetching.get(summary.job):
            return f"drone {drone} is fetching its files"
        if not self._slots:
            states = " or ".join(sorted(self._absent))
            return f"every drone is {states}" if states else "waiting for a drone"
        if self._idle:
            # A job has no tasks until its client has uploaded their data.
            busy = f"waiting for room on {summary.needs}" if summary.needs and summary.total else ""
        else:
            outranked = min(self._priorities, default=0) > summary.priority
            busy = (
                f"{'the only slot is' if self._slots == 1 else f'all {self._slots:,} slots are'} "
                f"busy with {'higher-priority ' * outranked}jobs{_whose(self._owners)}"
            )
        absent = [
            f"{count} drone{'s are' if count > 1 else ' is'} {state}"
            for state, count in sorted(self._absent.items())
        ]
        return busy and ", and ".join([busy, *absent])


def _whose(owners: set[str]) -> str:
    names = sorted(filter(None, owners))
    if len(names) > OWNERS_NAMED:
        names[OWNERS_NAMED - 1 :] = [f"{len(names) - OWNERS_NAMED + 1} others"]
    if len(names) > 1:
        return f" of {', '.join(names[:-1])} and {names[-1]}"
    return f" of {names[0]}" if names else ""
