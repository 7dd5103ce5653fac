"""Lets loans and subtasks' results in, each once its blobs are on this drone's disk."""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.tasks import LocalTask, TaskState
from hive.ring.fetching import fetch
from hive.wire import decisions
from hive.wire.messages import TaskResult
from hive.wire.tasks import Failure, Task
from hive.wire.world import AfterTransfer, TransferFailure

log = logging.getLogger("hive")

FETCH_TRIES = 3
"""Few, because another drone may have better luck."""
SIT_OUT_SECONDS = 10.0
"""How long a drone that could not get a job's data takes none of its tasks."""
UNFETCHED = 5
"""A task fails once its data has been out of reach on this many loans."""


class Intake:
    """Fetches the blobs of what arrives, and then passes it on to the Lifecycle."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle) -> None:
        self._context = context
        self._lifecycle = lifecycle

    def accept(self, job: LocalJob, tasks: Sequence[Task]) -> None:
        new: list[LocalTask] = []
        for task in tasks:
            local = job.tasks.get(task.id)
            if local is None:
                local = job.add(task, TaskState.FETCHING)
                new.append(local)
            local.loaned = True
        job.task_bytes = max((task.weight for task in tasks[:8]), default=job.task_bytes)
        digests = {digest for task in tasks for digest in task.blobs}
        if not job.has_files:
            digests.update((job.spec.bundle, *job.spec.blobs))

        def admit(trouble: TransferFailure | None) -> None:
            job.fetching -= len(new)
            if trouble is None:
                job.has_files = True
                for local in new:
                    self._lifecycle.admit(local)
            elif wanted := [local for local in new if not local.gone]:
                self._do_without(job, wanted, trouble.text)
            self._context.wake()

        ids = (task.id for task in tasks)
        decisions.note_tasks(job.id, ids, "received, with %d blobs to check", len(digests))
        job.fetching += len(new)
        self._fetch(sorted(digests), admit)

    def _do_without(self, job: LocalJob, tasks: list[LocalTask], trouble: str) -> None:
        """Leaves the tasks, and for a while their job, to drones that may have better luck."""
        text = f"drone {self._context.uplink.name} cannot get a task's data: {trouble}"
        log.warning("cannot get the data of job %s: %s", job.id, trouble)
        job.reporter.notice(text)
        job.sits_out_until = job.busy_at = self._context.world.now() + SIT_OUT_SECONDS
        self._context.world.later(SIT_OUT_SECONDS, self._context.wake)
        for local in tasks:
            local.task = replace(local.task, unfetched=local.task.unfetched + 1)
            if local.task.unfetched >= UNFETCHED:
                self._lifecycle.fail(local, Failure("hive", "DataLost", text, code=125))
        self._lifecycle.give_away(job, [local for local in tasks if not local.gone], trouble)

    def on_results(self, results: TaskResult) -> None:
        def deliver(trouble: TransferFailure | None) -> None:
            if job is None or self._context.jobs.get(job.id) is not job:
                return
            if trouble is None:
                self._lifecycle.on_results(job, results.outcomes)
            else:
                job.reporter.notice(
                    f"drone {self._context.uplink.name} cannot get a result: {trouble}"
                )
                self._lifecycle.subtasks.republish(job)
                self._context.wake()

        if job := self._context.jobs.get(results.job):
            wanted = (o for o in results.outcomes if job.parent_awaiting(o.id))
            self._fetch([digest for outcome in wanted for digest in outcome.blobs], deliver)

    def _fetch(self, digests: list[str], then: AfterTransfer) -> None:
        context = self._context
        fetch(context.world, context.uplink, context.blobs, digests, FETCH_TRIES, then)
