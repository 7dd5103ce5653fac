"""How a task joins a drone's queue, and the ways in which it leaves the drone."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from msgspec.structs import replace

from hive import limits
from hive.drone.core.checkpoints.returns import TaskReturns
from hive.drone.core.checkpoints.sending import CheckpointSender
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.subtasks import copies
from hive.drone.core.subtasks.routing import SubtaskRouter
from hive.drone.core.tasks import AwaitedSubtasks, LocalTask, TaskState
from hive.wire import decisions
from hive.wire.codec import batches
from hive.wire.messages import Return, TaskResult
from hive.wire.tasks import ID_PART_BYTES, DroneValue, Failure, Outcome, Task, is_data_lost

PROMPT_SECONDS = 0.05
"""The outcome of a task that took this long is sent at once, not gathered with later ones."""
FAILED_ON = 255
"""Drones that a task lists as having failed it. Its home remembers any more for a while."""
NEW_REPEAT_SECONDS = 60.0
"""The most work that is dropped in favour of an earlier attempt, whose drone may have slept."""
_LEAVING = TaskState.GONE, TaskState.RETURNING


class Lifecycle:
    """Admits tasks, and ends, stops or gives them away, and updates their parents and subtasks."""

    def __init__(self, context: DroneContext) -> None:
        self.subtasks = SubtaskRouter(context, self.admit)
        self.checkpoints = CheckpointSender(context)
        self.returns = TaskReturns(context, self.checkpoints, self.give_away)
        self._context = context
        self._urgent: set[LocalJob] = set()

    def admit(self, local: LocalTask) -> None:
        """The task's blobs are here."""
        if local.state in _LEAVING:
            return
        if local.task.lost_on and len(local.losses) >= limits.KILLS:
            drones = ", ".join(local.losses)
            text = f"{limits.KILLS} drones vanished while running this task ({drones})"
            local.job.reporter.notice(f"alarm: {text}", "warning")
            self.fail(local, Failure("crash", "DroneLost", text, code=125))
        elif local.options.copies > 1:
            local.change(TaskState.COPIED)
            local.children = AwaitedSubtasks()
            for copy in copies.copies_of(local):
                local.children.pending[copy.id] = copy
                self.subtasks.publish(local, copy)
        else:
            local.change(TaskState.QUEUED)

    # Ending

    def fail(self, local: LocalTask, failure: Failure) -> None:
        self.end(local, local.outcome_of(failure))

    def end(
        self, local: LocalTask, outcome: Outcome, urgent: bool = True, delivered: bool = False
    ) -> None:
        """An outcome is already `delivered` when the subtask succeeded on its parent's stack."""
        job, task = local.job, local.task
        if outcome.failure and not outcome.failure.drone:
            failure = replace(outcome.failure, drone=self._context.uplink.name)
            outcome = replace(outcome, failure=failure)
        if local.checkpoint:
            outcome = replace(outcome, earlier_output=local.earlier_output)
            self.checkpoints.on_ended(local)
        if local.files and local.files[0] == outcome.attempt:
            job.reporter.collected(task, local.files[1])
        job.reporter.outcome(task, outcome, local.loaned)
        self._context.finished += local.options.copies == 1  # Otherwise its copies have counted.
        local.change(TaskState.GONE)
        if local.children:
            self.cancel_subtasks(local, list(local.children.pending))
        if len(task.id) > ID_PART_BYTES:
            parent = job.parent_awaiting(task.id)
            if parent:
                self._resolve(parent, outcome, delivered)
            elif task.asker and not outcome.stored_blobs and not job.reporter.ever_had_output:
                self._context.direct.send(task.asker, TaskResult(job.id, (outcome,)))
            # What a root task has waited for is on its way to the home before that task goes on.
            last = (
                parent and parent.task.is_root and parent.children and not parent.children.pending
            )
            urgent = bool(last) or (local.loaned and not parent)
        if urgent or outcome.seconds > PROMPT_SECONDS:
            self._urgent.add(job)

    def retry_or_end(self, local: LocalTask, outcome: Outcome, urgent: bool = True) -> None:
        """The task's attempt has failed."""
        assert outcome.failure
        if local.task.errors < local.options.retries:
            local.task = replace(local.task, errors=local.task.errors + 1)
            self.retry(local, f"it failed with {outcome.failure.type}")
        else:
            self.end(local, outcome, urgent)

    def retry(self, local: LocalTask, why: str) -> None:
        """Elsewhere if possible. It stays if it has subtasks, which would be stopped otherwise."""
        if local.children and local.children.pending:
            self.run_again_here(local, why)
        else:
            self.pass_on(local, why, began=True)

    def run_again_here(self, local: LocalTask, why: str, after: float = 0.0) -> None:
        """With `after`, it is queued only in that many seconds, or once its subtasks have ended."""

        def queue(task: Task) -> None:
            if local.state is TaskState.DEFERRED and local.task.attempt == task.attempt:
                local.change(TaskState.QUEUED)
                self._context.wake()

        decisions.note_tasks(local.job.id, [local.task.id], "runs again here: %s", why)
        local.task = _next_attempt(local.task)
        local.begin_output()
        self.subtasks.queue_deferred(local)
        local.change(TaskState.DEFERRED if after else TaskState.QUEUED)
        if after:
            self._context.world.later(after, partial(queue, local.task))

    def pass_on(self, local: LocalTask, why: str, began: bool) -> None:
        """Gives away a task that has failed here, so that another drone is preferred for it."""
        task = _next_attempt(local.task) if began else local.task
        local.task = replace(task, failed_on=with_drone(task.failed_on, self._context.uplink.name))
        local.job.reporter.flush()  # its output and subtasks so far go ahead of its next attempt
        self.returns.add_failed(local, why)

    def on_results(self, job: LocalJob, outcomes: Iterable[Outcome]) -> None:
        """Published subtasks have ended elsewhere."""
        for outcome in outcomes:
            if parent := job.parent_awaiting(outcome.id):
                self._resolve(parent, outcome)
                self._stop_unwanted(job, [outcome.id])
        self._context.wake()

    def flush(self) -> bool:
        """Sends what this turn has gathered. Returns whether any of it went to the overlord."""
        self.returns.flush()
        upward = self.subtasks.flush() or bool(self._urgent)
        for job in sorted(self._urgent, key=lambda job: job.id):
            job.reporter.flush()
        self._urgent.clear()
        return upward

    def _resolve(self, parent: LocalTask, outcome: Outcome, delivered: bool = False) -> None:
        children = parent.children
        assert children
        task = children.pending.pop(outcome.id)
        children.published.discard(outcome.id)
        if outcome.blobs:
            for digest in outcome.stored_blobs:
                children.on_drones.pop(digest, None)
            children.on_drones.update((value.digest, value) for value in outcome.on_drones)
        if parent.state is TaskState.COPIED:
            children.copy_outcomes.append(outcome)
            if not children.pending:
                self.end(parent, copies.compare(parent, children.copy_outcomes))
        elif is_data_lost(outcome.failure) and self.restart_for_lost(parent, task.on_drones):
            pass
        elif parent.state is TaskState.DEFERRED and not children.pending:
            parent.change(TaskState.QUEUED)
        elif not delivered:
            self.subtasks.deliver(parent, outcome)

    def restart_for_lost(self, parent: LocalTask, values: Sequence[DroneValue]) -> bool:
        """Runs a parent again, so that it has lost data made again. False if that keeps failing.

        It then gets the results of its finished subtasks from the home, and only a subtask whose
        result is lost runs again. `values` may be among the lost ones.
        """
        children, drones = parent.children, {value.drone for value in values}
        assert children
        if drones <= children.lost_drones:
            if parent.restarts >= limits.KILLS:
                return False
            parent.restarts += 1
        children.lost_drones |= drones
        decisions.note_tasks(parent.job.id, [parent.task.id], "starts again: a value is lost")
        readers = [
            task.id
            for task in children.pending.values()
            if any(value.drone in drones for value in task.on_drones)
        ]
        self.cancel_subtasks(parent, readers)
        if place := self._context.runners.parents.get(parent):
            self._context.runners.kill(place[0])
        return True

    # Stopping and giving away

    def cancel_subtasks(self, parent: LocalTask, ids: Sequence[bytes]) -> None:
        if children := parent.children:
            self.subtasks.unpublish(
                parent.job, [task for task in ids if task in children.published]
            )
            for task in ids:
                children.pending.pop(task, None)
                children.published.discard(task)
            self._stop_unwanted(parent.job, list(ids))

    def end_loans(self, job: LocalJob, ids: Sequence[bytes]) -> None:
        """The overlord no longer wants these tasks. A parent here still may."""
        for task in ids:
            if local := job.tasks.get(task):
                local.loaned = False
                self._stop_unwanted(job, [task])

    def stop_new_repeats(self, job: LocalJob, attempts: Mapping[bytes, int]) -> None:
        """Stops later attempts than these, which a drone that was missed has come back with.

        Each is returned, which ends this drone's loan. It is queued again if the other drone goes.
        """
        if job.space or job.spec.speculate:
            return  # The other attempt may need tuples that this one has erased, or is to be raced.
        now = self._context.world.now()
        for runner in list(self._context.runners.of(job)):
            local = runner.bottom()
            if not (local and local.task.id in attempts and local.loaned) or local.gone:
                continue
            is_later = local.first_attempt > attempts[local.task.id]
            is_new = runner.seconds_run(now) < NEW_REPEAT_SECONDS
            if is_later and is_new and not (runner.stopping or job.parent_awaiting(local.task.id)):
                job.reporter.notice(
                    "a task is still running on a drone that was missed, so its new attempt on "
                    f"{self._context.uplink.name} is stopped"
                )
                self.end_loans(job, [local.task.id])
                self._context.uplink.send(Return(job.id, (_next_attempt(local.task),)))

    def evict(self, job: LocalJob, why: str) -> None:
        """Stops the job's tasks here in good order, and gives them back free of charge.

        Those that are running get SIGTERM and their grace, and leave with their last checkpoints.
        `why` completes "the drone is", for the job's user.
        """
        if any(runner.ready and not runner.stopping for runner in self._context.runners.of(job)):
            job.reporter.notice(
                f"drone {self._context.uplink.name} is {why}, so the tasks that were running "
                "there start again, from their checkpoints if they have any"
            )
        self.give_away(job, job.movable(), "evicted")
        for runner in self._context.runners.of(job):
            self._context.runners.evict(runner)
        for local in list(job.tasks.values()):
            if local.state is not TaskState.PLACED:
                began = local.state in (TaskState.HELD, TaskState.COPIED)
                self.return_evicted(local, began)
        self._context.wake()

    def return_evicted(self, local: LocalTask, began: bool) -> None:
        """For a task that no runner has."""
        local.task = _next_attempt(local.task) if began else local.task
        self.returns.add_evicted(local)

    def drop_all(self, job: LocalJob) -> None:
        decisions.note_tasks(job.id, job.tasks, "stopped with the job")
        for runner in list(self._context.runners.of(job)):
            self._context.runners.revoke(runner)
        for local in list(job.tasks.values()):
            local.change(TaskState.GONE)
        self.subtasks.drop(job)

    def give_away(self, job: LocalJob, tasks: Sequence[LocalTask], why: str) -> None:
        """Hands the tasks to the job's home, for other drones to run. No runner may have them."""
        decisions.note_tasks(job.id, (local.task.id for local in tasks), "given away: %s", why)
        for local in tasks:
            local.change(TaskState.GONE)
            if local.children:
                self.cancel_subtasks(local, list(local.children.pending))
            parent = job.parent_awaiting(local.task.id)
            if parent and parent.children and local.task.id not in parent.children.published:
                self.subtasks.publish(parent, local.task)
        for batch in batches(local.task for local in tasks if local.loaned):
            self._context.uplink.send(Return(job.id, batch))

    def _stop_unwanted(self, job: LocalJob, ids: list[bytes]) -> None:
        """Stops each task, and all below it, if neither an overlord nor a parent here wants it.

        It is a loop and not a recursion, since tasks nest deeper than Python calls may.
        """
        published: list[bytes] = []
        while ids:
            local = job.tasks.get(ids.pop())
            if local is None or local.loaned or job.parent_awaiting(local.task.id):
                continue
            if local.state is TaskState.PLACED and not self._take_from_runner(local):
                continue
            decisions.note_tasks(job.id, [local.task.id], "stopped: nobody waits for it")
            local.change(TaskState.GONE)
            if children := local.children:
                ids += children.pending
                published += sorted(children.published)
        self.subtasks.unpublish(job, published)

    def _take_from_runner(self, local: LocalTask) -> bool:
        """False for an inline subtask: stopping it would kill its ancestors, so it runs on."""
        for runner in self._context.runners.of(local.job):
            bottom = runner.bottom()
            if local in runner.inline.values() and bottom and not bottom.gone:
                return False
            if local in runner.batch.values():
                self._context.runners.revoke(runner)
        return True


def with_drone(drones: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple(sorted({*drones[-FAILED_ON:], name}))


def _next_attempt(task: Task) -> Task:
    return replace(task, attempt=task.attempt + 1, resumed=True)
