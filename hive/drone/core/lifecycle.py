"""A task's life on a drone: how it comes in, the subtasks it waits for, and how it ends.

A subtask stays on its parent's drone, unknown to any overlord, until another drone is idle or it
cannot run here. Then it is *published*: handed to the job's home, which answers with TaskResult.
"""

from collections.abc import Iterable, Sequence
from hashlib import sha256

from msgspec.structs import astuple, replace

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import Children, LocalJob, LocalTask
from hive.runner.protocol import Resolved, Spawn
from hive.wire.codec import batches
from hive.wire.messages import PutTask, TaskResult, stops
from hive.wire.tasks import STEP, Address, Failure, Outcome, Task, root_index

PROMPT_SECONDS = 0.05
"""The outcome of a task that took this long is sent at once, without waiting for company."""
RIPEN_SECONDS = 0.005
CROWDED_RIPEN_SECONDS = 0.25


class Family:
    def __init__(self, shop: DroneContext) -> None:
        self._shop = shop
        self._unpublished: dict[LocalJob, list[Task]] = {}
        self._resolved: dict[LocalTask, list[Outcome]] = {}
        self._urgent: set[LocalJob] = set()
        self._ripening: dict[LocalTask, float] = {}

    # In

    def admit(self, held: LocalTask) -> None:
        """The task's blobs are here."""
        task = held.task
        if held.gone:
            return
        if len(task.lost_on) >= limits.KILLS:
            drones = ", ".join(task.lost_on)
            text = f"{limits.KILLS} drones vanished while running this task ({drones})"
            held.job.reporter.notice(f"alarm: {text}", "warning")
            self.fail(held, Failure("crash", "DroneLost", text, code=125))
        elif held.options.copies > 1:
            self._multiply(held)
        else:
            held.job.enqueue(held)

    def spawn(self, parent: LocalTask, spawn: Spawn) -> None:
        job = parent.job
        children = parent.children = parent.children or Children()
        if spawn.id in children.pending:
            return
        resumed = parent.task.resumed
        options = job.inherited.updated(spawn.options)
        task = Task(
            spawn.id,
            spawn.args,
            spawn.blobs,
            resumed=resumed,
            script=spawn.script,
            options=options,
            muted=parent.task.muted,
        )
        children.pending[task.id] = task
        if task.id in job.tasks:
            return
        if resumed or not self._shop.uplink.offer.meets(options.demand):
            self.publish(parent, task)
            return
        if not children.unripe:
            if not self._ripening:
                self._shop.world.later(RIPEN_SECONDS, self._ripen_due)
            self._ripening[parent] = self._shop.world.now()
        children.unripe.append(job.hold(task))

    def ripen(self, unripe: list[LocalTask]) -> None:
        if unripe:
            ripe = unripe[:]
            unripe.clear()
            for held in ripe:
                self.admit(held)
            self._shop.wake()

    def _ripen_due(self) -> None:
        now = self._shop.world.now()
        for parent, since in list(self._ripening.items()):
            unripe = parent.children.unripe if parent.children else []
            crowded = unripe and self._shop.crowded(parent.job)
            if not unripe or now - since >= (
                CROWDED_RIPEN_SECONDS if crowded else RIPEN_SECONDS / 2
            ):
                del self._ripening[parent]
                self.ripen(unripe)
        if self._ripening:
            self._shop.world.later(RIPEN_SECONDS, self._ripen_due)

    def publish(self, parent: LocalTask, task: Task) -> None:
        assert parent.children
        parent.children.published.add(task.id)
        self._unpublished.setdefault(parent.job, []).append(task)
        self._shop.wake()

    def republish(self, job: LocalJob) -> None:
        self._unpublished[job] = [
            replace(task, resumed=True)
            for held in job.tasks.values()
            if held.children
            for task in held.children.pending.values()
            if task.id in held.children.published
        ]

    # Out

    def fail(self, held: LocalTask, failure: Failure) -> None:
        self.end(held, Outcome(held.task.id, failure=failure, attempt=held.task.attempt))

    def end(
        self, held: LocalTask, outcome: Outcome, urgent: bool = True, told: bool = False
    ) -> None:
        """A parent that has been `told` needs no word of it."""
        job, task = held.job, held.task
        job.reporter.outcome(outcome, task if held.loaned else None)
        self._remove(held)
        if len(task.id) > STEP:
            parent = job.parent_awaiting(task.id)
            if parent:
                self._resolve(parent, outcome, told)
            elif task.asker and not outcome.blobs and not job.reporter.loud:
                self._shop.courier.send(task.asker, TaskResult(job.id, (outcome,)))
            # What a root task has waited for is on its way to the home before that task goes on.
            last = parent and parent.task.is_root and not (parent.children or Children()).pending
            urgent = bool(last) or (held.loaned and not parent)
        if urgent or outcome.seconds > PROMPT_SECONDS:
            self._urgent.add(job)

    def on_results(self, job: LocalJob, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            if parent := job.parent_awaiting(outcome.id):
                self._resolve(parent, outcome)
                self.reconsider(job, outcome.id)
        self._shop.wake()

    def abandon(self, parent: LocalTask, ids: Sequence[bytes]) -> None:
        children = parent.children
        if children is None:
            return
        published = tuple(task for task in ids if task in children.published)
        for task in ids:
            children.pending.pop(task, None)
            children.published.discard(task)
        if published:
            self._send_unpublished()
            for stop in stops(parent.job.id, published):
                parent.job.reporter.outbox.send(stop)
        self._orphan(parent.job, list(ids))

    def reconsider(self, job: LocalJob, task: bytes) -> None:
        """Stops the task, and all below it, if neither an overlord nor a parent here wants it."""
        self._orphan(job, [task])

    def drop_all(self, job: LocalJob) -> None:
        for seat in list(self._shop.seats.of(job)):
            self._shop.seats.revoke(seat)
        for held in list(job.tasks.values()):
            job.let_go(held)
        job.gathering = 0
        self._unpublished.pop(job, None)

    def give_away(self, job: LocalJob, tasks: Sequence[LocalTask]) -> None:
        """Hands unstarted tasks to the job's home, for other drones to run."""
        for held in tasks:
            job.let_go(held)
            parent = job.parent_awaiting(held.task.id)
            if parent and parent.children and held.task.id not in parent.children.published:
                self.publish(parent, held.task)
        for batch in batches(held.task for held in tasks if held.loaned):
            self._shop.uplink.send(PutTask(job.id, returned=batch))

    def flush(self) -> bool:
        """Sends what this turn has gathered. Returns whether any of it went to the overlord."""
        upward = bool(self._urgent or self._unpublished)
        resolved, self._resolved = self._resolved, {}
        for parent, outcomes in resolved.items():
            if place := self._shop.seats.parents.get(parent):
                rows = [
                    (o.id, o.value, o.blobs, astuple(o.failure) if o.failure else None)
                    for o in outcomes
                ]
                self._shop.seats.runners.send(place[0].number, Resolved(place[1], rows))
        self._send_unpublished()
        for job in sorted(self._urgent, key=lambda job: job.id):
            job.reporter.flush()
        self._urgent.clear()
        return upward

    def _send_unpublished(self) -> None:
        unpublished, self._unpublished = self._unpublished, {}
        here = Address("", self._shop.port)
        for job, tasks in unpublished.items():
            job.reporter.flush()  # the home answers from what it has been told
            for batch in batches(replace(task, asker=here) for task in tasks):
                blobs = [digest for task in batch for digest in task.blobs]
                job.reporter.outbox.send(PutTask(job.id, batch), blobs)

    def _orphan(self, job: LocalJob, ids: list[bytes]) -> None:
        """A loop rather than recursion, since tasks nest deeper than Python calls may."""
        seats = self._shop.seats
        published: list[bytes] = []
        while ids:
            held = job.tasks.get(ids.pop())
            if held is None or held.loaned or job.parent_awaiting(held.task.id):
                continue
            for seat in seats.of(job) if held.placed else ():
                bottom = seat.bottom()
                if held in seat.inline.values() and bottom and not bottom.gone:
                    break  # stopping it would take its ancestors down, so it runs to its end
                if held in seat.batch.values():
                    seats.revoke(seat)
            else:
                job.let_go(held)
                if children := held.children:
                    job.gathering -= children.gathered is not None
                    ids += children.pending
                    published += sorted(children.published)
        for stop in stops(job.id, published):
            job.reporter.outbox.send(stop)

    def _remove(self, held: LocalTask) -> None:
        held.job.let_go(held)
        if children := held.children:
            held.job.gathering -= children.gathered is not None
            self.abandon(held, list(children.pending))

    def _resolve(self, parent: LocalTask, outcome: Outcome, told: bool = False) -> None:
        children = parent.children
        assert children
        del children.pending[outcome.id]
        children.published.discard(outcome.id)
        if children.gathered is not None:
            children.gathered.append(outcome)
            if not children.pending:
                self._compare(parent, children.gathered)
        elif not told and (place := self._shop.seats.parents.get(parent)):
            self._resolved.setdefault(parent, []).append(outcome)
            seat = place[0]
            if seat.target == outcome.id:
                seat.waiting, seat.target = False, None

    # Copies

    def _multiply(self, held: LocalTask) -> None:
        """The task itself runs nowhere: it waits for subtasks that are copies of it."""
        children = held.children = Children()
        children.gathered = []
        held.job.gathering += 1
        options = replace(held.options, copies=1)
        for copy in range(1, held.options.copies + 1):
            task = replace(
                held.task,
                id=held.task.id + sha256(b"copy %d" % copy).digest()[:STEP],
                attempt=1,
                lost_on=(),
                options=options,
                copy=copy,
                muted=held.task.muted or copy > 1,
            )
            children.pending[task.id] = task
            self.publish(held, task)

    def _compare(self, held: LocalTask, outcomes: list[Outcome]) -> None:
        answers = {(o.failure.type, b"") if o.failure else ("", o.value) for o in outcomes}
        if len(answers) > 1:
            what = "task" if held.task.is_root else f"a {held.task.script} subtask of task"
            held.job.reporter.notice(
                f"mismatch: the {len(outcomes)} copies of {what} {root_index(held.task.id)} gave "
                f"{len(answers)} different outcomes; the first to succeed is used",
                "warning",
            )
        first = min(outcomes, key=lambda outcome: outcome.failure is not None)
        self.end(held, replace(first, id=held.task.id))
