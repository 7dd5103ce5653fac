"""Lets loans and subtasks' results in, each once its blobs are on this drone's disk."""

from collections.abc import Collection, Sequence

from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.checkpoints.fetching import CheckpointFetcher
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.status.transfer_notices import TransferNotice
from hive.drone.core.subtasks.value_fetching import ValueFetcher
from hive.drone.core.tasks import LocalTask, TaskState
from hive.ring.drone_fetching import DroneFetcher
from hive.ring.fetching import Fetcher
from hive.ring.prefetch import prefetch
from hive.wire import decisions
from hive.wire.messages import TaskResult
from hive.wire.tasks import Address, DroneValue, Outcome, Task, data_lost, setup_error
from hive.wire.world import AfterTransfer, TransferFailure

FETCH_TRIES = 3
"""Few, because another drone may have better luck."""
SHARED_CHECK_SECONDS = 0.25
"""The blobs that all of a job's tasks share are looked for this often at most. Whatever reads one
checks it again, so this only saves looking at each file for each quick task."""
SAMPLED_TASKS = 8
"""Of each loan, for an estimate of how much a task weighs."""


class Intake:
    """Fetches the blobs of what arrives, and then passes it on to the Lifecycle."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle, verdicts: Verdicts) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._verdicts = verdicts
        self._fetcher = Fetcher(context.world, context.uplink, context.blobs, FETCH_TRIES)
        self.drones = DroneFetcher(context.world, context.uplink, context.blobs)
        self.values = ValueFetcher(context.uplink, context.blobs, self.drones)
        self.checkpoints = CheckpointFetcher(
            context, lifecycle, verdicts, lambda job, blobs, then: self._fetch(job, blobs, (), then)
        )

    def accept(self, job: LocalJob, tasks: Sequence[Task]) -> None:
        new: list[LocalTask] = []
        for task in tasks:
            local = job.tasks.get(task.id)
            if local is None:
                local = job.add(task, TaskState.FETCHING)
                new.append(local)
            local.loaned = True
        job.task_bytes = max((t.weight for t in tasks[:SAMPLED_TASKS]), default=job.task_bytes)
        now = self._context.world.now()
        shared = (job.spec.bundle, *job.spec.blobs) if now >= job.shared_check_due else ()
        digests = {digest for task in tasks for digest in task.blobs}.union(shared)

        def admit(failure: TransferFailure | None) -> None:
            job.fetching -= len(new)
            if shared and not failure:
                job.shared_check_due = now + SHARED_CHECK_SECONDS
            lacking = set(failure.digests) if failure else None
            resumed = []
            for local in new:
                if local.state is not TaskState.FETCHING:
                    continue
                missing = lacking and sorted(lacking.intersection((*shared, *local.task.blobs)))
                if failure and missing:
                    self._do_without(local, failure, missing)
                elif local.task.resumed:
                    resumed.append(local)
                else:
                    self._lifecycle.admit(local)
            if resumed:
                self.checkpoints.ask(job, resumed)
            self._context.wake()

        decisions.note_tasks(job.id, (task.id for task in tasks), "received; checking the data")
        job.fetching += len(new)
        parents = dict.fromkeys(task.asker for task in tasks if task.asker and task.blobs)
        readers = [task for task in tasks if task.on_drones and not task.is_root]
        for task in readers:
            self._context.values.add_fetched(job.id, task, task.on_drones)
        values = [value for task in readers for value in task.on_drones]
        self._fetch(job, sorted(digests), values, admit, list(parents))

    def prefetch(self, digests: Sequence[str]) -> None:
        context = self._context

        def source() -> Address | None:
            return None if context.draining or context.paused else context.uplink.address

        prefetch(context.world, context.blobs, digests, source)

    def fetch_for_subtasks(self, job: LocalJob, readers: list[LocalTask]) -> None:
        """For subtasks that were spawned here. The home finds out why a value cannot be had."""
        values = {value.digest: value for local in readers for value in local.task.on_drones}

        def admit(failure: TransferFailure | None) -> None:
            job.fetching -= len(readers)
            if failure:
                staying = [local for local in readers if not local.gone]
                self._lifecycle.give_away(job, staying, "its data cannot be fetched")
            for local in readers:
                self._lifecycle.admit(local)
            self._context.wake()

        job.fetching += len(readers)
        for local in readers:
            self._context.values.add_fetched(job.id, local.task, local.task.on_drones)
        self._fetch(job, values, [*values.values()], admit)

    def fetch_for_parent(self, number: int, digest: str, then: AfterTransfer) -> bool:
        """Gets a subtask's result that a runner is about to read. False if it is no such blob.

        If it cannot be had, the runner is ended instead, where that can help.
        """
        runner = self._context.runners.all.get(number)
        parent = runner.top() if runner else None
        value = parent.children.on_drones.get(digest) if parent and parent.children else None
        if not (runner and parent and value):
            return False

        def fetched(failure: TransferFailure | None) -> None:
            if failure is None or parent.gone or runner.stopping:
                then(failure)
            elif failure.kind == "no room":
                parent.aborted = setup_error(failure.text)
                self._context.runners.kill(runner)
            elif not self._lifecycle.restart_for_lost(parent, [value]):
                then(failure)
            self._context.wake()

        self._context.values.add_fetched(parent.job.id, parent.task, [value])
        self._fetch(parent.job, [digest], [value], fetched)
        return True

    def on_results(self, results: TaskResult) -> None:
        job = self._context.jobs.get(results.job)
        if job is None:
            return
        if results.tuples:
            self._context.space(job).others_record = results.tuples
        wanted = [outcome for outcome in results.outcomes if job.parent_awaiting(outcome.id)]

        def deliver(failure: TransferFailure | None) -> None:
            if self._context.jobs.get(job.id) is not job:
                return
            lacking = set(failure.digests if failure else ())
            here = [outcome for outcome in wanted if lacking.isdisjoint(outcome.stored_blobs)]
            self._lifecycle.on_results(job, here)
            if failure:
                missed = [o for o in wanted if not lacking.isdisjoint(o.stored_blobs)]
                self._miss_results(job, missed, failure)

        self._fetcher.fetch([digest for o in wanted for digest in o.stored_blobs], deliver)

    def _fetch(
        self,
        job: LocalJob,
        digests: Collection[str],
        values: Sequence[DroneValue],
        then: AfterTransfer,
        others: Sequence[Address] = (),
    ) -> None:
        """Gets the `values` from their drones, then the rest, and tells the user if it is slow."""
        notice = TransferNotice(self._context, job, digests)

        def fetched(failure: TransferFailure | None) -> None:
            notice.end()
            then(failure)

        if values:
            self.values.fetch(job.id, values, lambda: self._fetcher.fetch(digests, fetched, others))
        else:
            self._fetcher.fetch(digests, fetched, others)
        notice.begin()

    def _do_without(self, local: LocalTask, failure: TransferFailure, missing: list[str]) -> None:
        if failure.kind == "no room":
            self._verdicts.hold_unstarted(local, setup_error(failure.text))
        else:
            lost = data_lost(f"the task's data cannot be had: {failure.text}")
            self._verdicts.hold_unstarted(local, lost, missing)

    def _miss_results(
        self, job: LocalJob, outcomes: list[Outcome], failure: TransferFailure
    ) -> None:
        """Asks the home again, which has a subtask run again if its result is lost."""
        runners = self._context.runners
        if failure.kind == "unreachable":
            job.reporter.notice(f"drone {self._context.uplink.name} cannot get a result: {failure}")
        for outcome in outcomes if failure.kind == "no room" else ():
            parent = job.parent_awaiting(outcome.id)
            if parent and (place := runners.parents.get(parent)):
                parent.aborted = setup_error(failure.text)
                runners.kill(place[0])
            elif parent and parent.children and parent.state is TaskState.COPIED:
                self._lifecycle.cancel_subtasks(parent, list(parent.children.pending))
                parent.children = None
                self._verdicts.hold_unstarted(parent, setup_error(failure.text))
        self._lifecycle.subtasks.republish(job)
