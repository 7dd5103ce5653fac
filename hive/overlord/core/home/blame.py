"""At a job's home: decides whether a failure is the fault of a drone's machine, or of the job.

A failure of set-up, such as a missing package or a full disk, is the machine's until every drone
that could run the task has failed alike. `hive.drone.core.blame.verdicts` is the drone's side.
"""

from collections import OrderedDict
from functools import partial

from hive.bounded_dict import BoundedDict
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.wire import decisions
from hive.wire.messages import AskVerdict, FailedTask, Verdict
from hive.wire.records import Notice, Results
from hive.wire.tasks import ID_PART_BYTES, Offer, root_index
from hive.wire.world import TransferFailure

AGREEMENT_SECONDS = 60.0
"""How long a drone's failure stands for its other tasks too. It may have been mended since."""
CAUSES = 256
PASSED_ON_TASKS = 4096
"""Bounds on what is remembered. Forgetting costs only another attempt."""
NAMED_DRONES = 5
"""Drones that get a notice for one cause. A plain bug would otherwise name every drone."""
DEFER_SECONDS = 0.5
DEFERRALS = 20
"""A verdict against the job waits while a drone that has gone may be moving to another overlord."""

_NO_SUCCESS = ""
"""The cause in an AskVerdict with no tasks."""


class Blame:
    """Answers each AskVerdict message about one job with a Verdict."""

    def __init__(self, context: OverlordContext, replica: Replica, queue: JobQueue) -> None:
        self.waiting_for = ""
        """Set while only a drone that is away is known to be able to run some task."""
        self._context = context
        self._replica = replica
        self._queue = queue
        self._failed: OrderedDict[str, dict[str, float]] = OrderedDict()
        """By cause: when each drone last failed so."""
        self._able: dict[str, dict[str, Offer | None]] = {}
        """By cause: the drones that have finished a task which another had failed so, and what
        each offered, if that is known."""
        self._passed_on: dict[bytes, tuple[str, str]] = BoundedDict(PASSED_ON_TASKS)
        """By task: the drone and cause of its last failure."""
        self._unfit: set[str] = set()
        """Drones that have finished nothing, and failed a task that another then finished."""
        self._named: dict[str, str] = {}
        """The drones that the user has been told of, and why."""
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def on_results(self, results: Results) -> None:
        # A client reports the results that it has reused, and is no drone.
        if results.succeeded and results.drone and results.drone not in self._queue.proven:
            self._queue.note_success(results.drone)
            self._unfit.discard(results.drone)
            self._failed.get(_NO_SUCCESS, {}).pop(results.drone, None)
        for task in results.ids() if self._passed_on else ():
            earlier = self._passed_on.pop(task, None)
            if earlier and earlier[0] != results.drone and _succeeded(results, task):
                drone, cause = earlier
                self.waiting_for = ""
                if cause in self._failed and results.drone not in self._able.get(cause, ()):
                    offer = dict(self._context.all_workers()).get(results.drone)
                    self._able.setdefault(cause, {})[results.drone] = offer
                if drone not in self._queue.proven:
                    self._unfit.add(drone)

    def on_question(self, route: Route, question: AskVerdict) -> None:
        context = self._context
        if question.missing:
            then = partial(self._on_data_checked, route, question)
            context.blobs.fetch(question.missing, context.ring.addresses(), then)
            return
        cause = question.cause if question.tasks else _NO_SUCCESS
        self._failed.setdefault(cause, {})[route.spoke] = context.world.now()
        self._failed.move_to_end(cause)
        if not question.tasks:
            self._queue.note_repeated_failures(route.spoke)
        if len(self._failed) > CAUSES:
            self._able.pop(self._failed.popitem(last=False)[0], None)
        self._judge(route, question, cause, DEFERRALS)

    def _on_data_checked(
        self, route: Route, question: AskVerdict, failure: TransferFailure | None
    ) -> None:
        """No drone can do better if the data is lost. If it is not, the task must not fail."""
        lost = failure is not None and failure.kind == "lost" and self._context.is_steady
        self._answer(route, question, list(question.tasks), drone_at_fault=not lost)

    def _judge(self, route: Route, question: AskVerdict, cause: str, deferrals: int) -> None:
        if self._closed:
            return
        tasks = question.tasks or (FailedTask(b"", self._queue.job_round.spec.options.demand, ()),)
        hopeless = [task for task in tasks if not self._another_may_run(route.spoke, cause, task)]
        if hopeless and deferrals and not self._are_drones_steady():
            again = partial(self._judge, route, question, cause, deferrals - 1)
            self._context.world.later(DEFER_SECONDS, again)
        elif not question.tasks:
            self._answer(route, question, [], drone_at_fault=not hopeless)
        else:
            ids = {task.id for task in hopeless}
            others = [task for task in tasks if task.id not in ids]
            for group, drone_at_fault in ((hopeless, False), (others, True)):
                if group:
                    self._answer(route, question, group, drone_at_fault)

    def _another_may_run(self, drone: str, cause: str, task: FailedTask) -> bool:
        context, now = self._context, self._context.world.now()
        tried = {drone, *task.setup_failed_on}
        alike = {d for d, at in self._failed.get(cause, {}).items() if now - at < AGREEMENT_SECONDS}
        offers = self._able.get(cause, {}).items()
        able = {d for d, has in offers if not has or self._queue.fits(has, task.demand)} - tried
        ruled_out = (tried | alike | self._unfit) - able
        workers = context.all_workers()
        if any(n not in ruled_out and self._queue.fits(offer, task.demand) for n, offer in workers):
            return True
        if able:
            self.waiting_for = f"a drone that can run its tasks, as {min(able)} could"
        return bool(able)

    def _are_drones_steady(self) -> bool:
        context = self._context
        calm = context.world.now() - context.worker_lost_at > context.moving_claim_seconds
        return calm and self._context.is_steady and not self._queue.paused

    def _answer(
        self, route: Route, question: AskVerdict, tasks: list[FailedTask], drone_at_fault: bool
    ) -> None:
        if self._closed:
            return
        drone, ids = route.spoke, tuple(task.id for task in tasks)
        whose = f"{drone}'s fault" if drone_at_fault else "no fault of the drone"
        decisions.note_tasks(question.job, ids, "failed, which is %s: %s", whose, question.text)
        self._context.tell(route, Verdict(question.job, ids, drone_at_fault))
        if drone_at_fault:
            self._passed_on.update(dict.fromkeys(ids, (drone, question.cause)))
            self._tell_user(drone, question)

    def _tell_user(self, drone: str, question: AskVerdict) -> None:
        if drone in self._named or list(self._named.values()).count(question.cause) >= NAMED_DRONES:
            return
        if question.tasks:
            text = f"drone {drone} cannot run this job's tasks, so they go to others"
        elif self._queue.proven:
            text = f"drone {drone} fails every task while others finish theirs, so it gets fewer"
        else:
            return  # as yet it looks just like a bug in the script
        if len(self._named) < CAUSES:
            self._named[drone] = question.cause
            self._replica.notify(Notice("info", f"{text}: {question.text}"))


def _succeeded(results: Results, task: bytes) -> bool:
    """False for a subtask, since a record's head does not say how one ended."""
    index = root_index(task)
    return len(task) == ID_PART_BYTES and any(
        start <= index < stop for start, stop in results.succeeded
    )
