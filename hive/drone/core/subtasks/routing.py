"""How a subtask gets run, and how its outcome reaches its parent.

A subtask takes one of three routes:

1. Inline. It is *deferred* for a few milliseconds after its spawn. If the parent waits for this
   very subtask before a runner has it, it runs on the parent's own stack (`Placer._start_inline`),
   and the runner gives the parent the result.
2. Local. Otherwise it is queued here like any task, unknown to any overlord, and runs in another
   runner. Its outcome goes to the parent's runner in a Resolved order.
3. Published. It is handed to the job's home in a Publish message if another drone is idle (a
   Recall), if this drone cannot run it, if its data is on another drone, or if its parent has run
   before, so that it may have ended already. The home answers from its journal or lends it out.
   The outcome comes back in a TaskResult, both straight from the drone that ran it and
   through the home. Once so many have left for one value that fetching it would have been
   quicker, it is fetched, and its further readers take the local route.

On every route the outcome is also written to a record, for a parent that has to run again.
"""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import AwaitedSubtasks, LocalTask, TaskState
from hive.runner.protocol import Resolved, Spawn
from hive.wire import decisions
from hive.wire.codec import batches, id_batches
from hive.wire.messages import Publish, Unpublish
from hive.wire.tasks import Address, DroneValue, Outcome, Task

DEFER_SECONDS = 0.005
"""Long enough for a parent to get from its spawns to its wait."""
CROWDED_DEFER_SECONDS = 0.25
"""The same when many parents wait here already, so that another process would cost more."""
PUBLISH_SECONDS = 0.002
"""What a subtask is reckoned to lose by going through the home, where none is run in a batch."""


class SubtaskRouter:
    """Sends each new subtask on its route, and gathers the messages for parents and homes."""

    def __init__(self, context: DroneContext, admit: Callable[[LocalTask], None]) -> None:
        self._context = context
        self._admit = admit
        self._to_publish: dict[LocalJob, list[Task]] = {}
        self._to_fetch_for: dict[LocalJob, list[LocalTask]] = {}
        self._to_deliver: dict[LocalTask, list[Outcome]] = {}
        self._slots_for: dict[LocalTask, int] = {}
        self._deferring: dict[LocalTask, float] = {}  # parents, and since when

    def spawn(self, parent: LocalTask, spawn: Spawn) -> None:
        job = parent.job
        children = parent.children = parent.children or AwaitedSubtasks()
        if spawn.id in children.pending:
            return
        options = job.inherited.updated(spawn.options)
        if options.demand.memory:
            options = replace(options, demand=replace(options.demand, is_subtask=True))
        task = children.pending[spawn.id] = Task(
            spawn.id,
            spawn.args,
            spawn.blobs,
            resumed=parent.task.resumed,
            script=spawn.script,
            options=options,
            muted=parent.task.muted,
            generation=parent.task.generation,
            on_drones=self._on_drones(parent, spawn.blobs) if spawn.blobs else (),
        )
        if task.id in job.tasks:
            return
        if task.resumed or not self._context.uplink.offer.meets(options.demand):
            self.publish(parent, task)
            return
        has = self._context.blobs.has
        if task.on_drones and (away := [v for v in task.on_drones if not has([v.digest])]):
            if _are_worth_fetching(children, away):
                self._to_fetch_for.setdefault(job, []).append(job.add(task, TaskState.FETCHING))
                self._context.wake()
            else:
                self.publish(parent, task)
            return
        if not children.deferred:
            if not self._deferring:
                self._context.world.later(DEFER_SECONDS, self._queue_overdue)
            self._deferring[parent] = self._context.world.now()
        children.deferred.append(job.add(task, TaskState.DEFERRED))

    def _on_drones(self, parent: LocalTask, digests: Sequence[str]) -> tuple[DroneValue, ...]:
        assert parent.children
        results, own = parent.children.on_drones, self._context.values
        found = (results.get(d) or own.add_argument(parent.job.id, parent.task, d) for d in digests)
        return tuple(filter(None, found))

    def take_readers(self) -> dict[LocalJob, list[LocalTask]]:
        """The new subtasks that stay here, once their values have been fetched."""
        readers, self._to_fetch_for = self._to_fetch_for, {}
        return readers

    def queue_deferred(self, parent: LocalTask) -> None:
        if parent.children and parent.children.deferred:
            deferred, parent.children.deferred = parent.children.deferred, []
            for local in deferred:
                self._admit(local)
            self._context.wake()

    def publish(self, parent: LocalTask, task: Task) -> None:
        assert parent.children
        parent.children.published.add(task.id)
        self._to_publish.setdefault(parent.job, []).append(task)
        self._context.wake()

    def republish(self, job: LocalJob) -> None:
        self._to_publish[job] = [
            replace(task, resumed=True)
            for local in job.tasks.values()
            if local.children
            for task in local.children.pending.values()
            if task.id in local.children.published
        ]

    def unpublish(self, job: LocalJob, ids: Sequence[bytes]) -> None:
        if ids:
            self._send_published()  # or it would overtake the Publish that it undoes
            for batch in id_batches(ids):
                job.reporter.outbox.send(Unpublish(job.id, batch))

    def drop(self, job: LocalJob) -> None:
        self._to_publish.pop(job, None)
        self._to_fetch_for.pop(job, None)

    def deliver(self, parent: LocalTask, outcome: Outcome) -> None:
        """Gives the outcome to the parent's runner. A parent between attempts asks again."""
        if place := self._context.runners.parents.get(parent):
            self._to_deliver.setdefault(parent, []).append(outcome)
            runner = place[0]
            if runner.target == outcome.id:
                self._context.runners.ask_for_slots(runner)
            elif runner.wants_slots and parent is runner.top():
                self._context.runners.resuming[runner] = None

    def grant_slots(self, runner: Runner) -> None:
        """Tells a task that waits with no target that it has its slots back."""
        stack = reversed(runner.inline.items()) if runner.inline else iter(runner.batch.items())
        serial, parent = next(stack)
        if parent in self._to_deliver:
            self._slots_for[parent] = runner.wait_number
        else:
            self._context.runners.port.send(runner.number, Resolved(serial, [], runner.wait_number))

    def flush(self) -> bool:
        """Sends what this turn has gathered. Returns whether any of it went to the overlord."""
        runners, upward = self._context.runners, bool(self._to_publish)
        to_deliver, self._to_deliver = self._to_deliver, {}
        here = self._context.uplink.name
        for parent, outcomes in to_deliver.items():
            slots_for = self._slots_for.pop(parent, 0)
            if place := runners.parents.get(parent):
                runner, serial = place
                # The outcome that ends the wait stays here until the parent has its slots back.
                if runner.target and (held := [o for o in outcomes if o.id == runner.target]):
                    self._to_deliver[parent] = held
                rows = [
                    (o.id, o.value, o.blobs, o.failure.fault(here) if o.failure else None)
                    for o in outcomes
                    if o.id != runner.target
                ]
                if rows:
                    runners.port.send(runner.number, Resolved(serial, rows, slots_for))
        self._send_published()
        return upward

    def _queue_overdue(self) -> None:
        now = self._context.world.now()
        for parent, since in list(self._deferring.items()):
            deferred = parent.children and parent.children.deferred
            crowded = deferred and self._context.crowded(parent.job)
            patience = CROWDED_DEFER_SECONDS if crowded else DEFER_SECONDS / 2
            if not deferred or now - since >= patience:
                del self._deferring[parent]
                self.queue_deferred(parent)
        if self._deferring:
            self._context.world.later(DEFER_SECONDS, self._queue_overdue)

    def _send_published(self) -> None:
        to_publish, self._to_publish = self._to_publish, {}
        here = Address("", self._context.port)
        for job, tasks in to_publish.items():
            job.reporter.flush()  # the home answers from what it has been told
            decisions.note_tasks(job.id, (task.id for task in tasks), "handed to the job's home")
            for batch in batches(replace(task, asker=here) for task in tasks):
                blobs = [digest for task in batch for digest in task.stored_blobs]
                job.reporter.outbox.send(Publish(job.id, batch), blobs)


def _are_worth_fetching(children: AwaitedSubtasks, values: Sequence[DroneValue]) -> bool:
    """Counts one more reader of these values."""
    for value in values:
        children.readers[value.digest] = children.readers.get(value.digest, 0) + 1
    return all(
        children.readers[value.digest] * PUBLISH_SECONDS > value.size / limits.LINK_BYTES_PER_SECOND
        for value in values
    )
