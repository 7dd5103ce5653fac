"""Lets loans and subtasks' results in, each once its blobs are on this drone's disk."""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob, LocalTask
from hive.drone.core.lifecycle import Family
from hive.wire.messages import TaskResult
from hive.wire.tasks import Failure, Task
from hive.wire.world import AfterTransfer, TransferFailure

log = logging.getLogger("hive")

FETCH_TRIES = 3
SHUN_SECONDS = 10.0
UNFETCHED = 5
"""A task fails once its data has been out of reach on this many loans."""


class Intake:
    def __init__(self, shop: DroneContext, family: Family) -> None:
        self._shop = shop
        self._family = family

    def accept(self, job: LocalJob, tasks: Sequence[Task]) -> None:
        new: list[LocalTask] = []
        for task in tasks:
            held = job.tasks.get(task.id)
            if held is None:
                held = job.hold(task)
                new.append(held)
            held.loaned = True
        job.task_bytes = max((task.weight for task in tasks[:8]), default=job.task_bytes)
        digests = {digest for task in tasks for digest in task.blobs}
        if not job.supplied:
            digests.update((job.spec.bundle, *job.spec.blobs))

        def admit(trouble: TransferFailure | None) -> None:
            job.fetching -= len(new)
            if trouble is None:
                job.supplied = True
                for held in new:
                    self._family.admit(held)
            elif wanted := [held for held in new if not held.gone]:
                self._do_without(job, wanted, trouble.text)
            self._shop.wake()

        job.fetching += len(new)
        self._fetch(sorted(digests), admit)

    def _do_without(self, job: LocalJob, tasks: list[LocalTask], trouble: str) -> None:
        """Leaves the tasks, and for a while their job, to drones that may have better luck."""
        text = f"drone {self._shop.uplink.name} cannot get a task's data: {trouble}"
        log.warning("cannot get the data of job %s: %s", job.id, trouble)
        job.reporter.notice(text)
        job.shunned_until = job.busy_at = self._shop.world.now() + SHUN_SECONDS
        self._shop.world.later(SHUN_SECONDS, self._shop.wake)
        for held in tasks:
            held.task = replace(held.task, unfetched=held.task.unfetched + 1)
            if held.task.unfetched >= UNFETCHED:
                self._family.fail(held, Failure("hive", "DataLost", text, code=125))
        self._family.give_away(job, [held for held in tasks if not held.gone])

    def on_results(self, results: TaskResult) -> None:
        def deliver(trouble: TransferFailure | None) -> None:
            if job is None or self._shop.jobs.get(job.id) is not job:
                return
            if trouble is None:
                self._family.on_results(job, results.outcomes)
            else:
                job.reporter.notice(
                    f"drone {self._shop.uplink.name} cannot get a result: {trouble}"
                )
                self._family.republish(job)
                self._shop.wake()

        if job := self._shop.jobs.get(results.job):
            wanted = (o for o in results.outcomes if job.parent_awaiting(o.id))
            self._fetch([digest for outcome in wanted for digest in outcome.blobs], deliver)

    def _fetch(self, digests: list[str], then: AfterTransfer, tries: int = FETCH_TRIES) -> None:
        def fetched(trouble: TransferFailure | None) -> None:
            if trouble is None or (tries <= 1 and self._shop.uplink.overlord):
                then(trouble)
            else:
                self._shop.world.later(0.5, lambda: self._fetch(digests, then, tries - 1))

        if not digests or self._shop.blobs.has(digests):
            then(None)
        else:
            address = self._shop.uplink.address
            self._shop.blobs.fetch(digests, [address] if address else [], fetched)
