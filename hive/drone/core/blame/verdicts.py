"""Asks a job's home whether a failure is this machine's fault, and acts on the answer.

A drone cannot tell a missing package from a mistyped import, but the home hears from every drone.
`hive.overlord.core.home.blame` is its side.
"""

import logging
import re
from collections.abc import Iterable

from msgspec.structs import replace

from hive.drone.core.blame.health import TRIAL_SECONDS
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import HeldFailure, LocalJob
from hive.drone.core.lifecycle import Lifecycle, with_drone
from hive.drone.core.tasks import LocalTask, TaskState
from hive.wire import decisions
from hive.wire.codec import batches
from hive.wire.messages import AskVerdict, FailedTask, Verdict
from hive.wire.tasks import Failure, Outcome

log = logging.getLogger("hive")

TEXT_CHARACTERS = 1000
"""Of a failure in a notice. The task's outcome has all of it."""
MISSING_BLOBS = 64
"""Those named in one message. One that is lost is enough to fail a task."""
_DIFFERS_BY_MACHINE = re.compile(r"""/[^\s'"]*|\d+""")


class Verdicts:
    """Holds back failures of set-up until the home has judged them."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._unsent: dict[LocalJob, list[LocalTask]] = {}

    def hold(self, local: LocalTask, outcome: Outcome, began: bool, final: bool = False) -> None:
        """`began` tells whether any of the task's own code has run."""
        self._hold(local, HeldFailure(outcome, began, final=final))

    def hold_unstarted(
        self, local: LocalTask, failure: Failure, missing: Iterable[str] = ()
    ) -> None:
        named = tuple(missing)[:MISSING_BLOBS]
        self._hold(local, HeldFailure(local.outcome_of(failure), began=False, missing=named))

    def on_failure(self, job: LocalJob, failure: Failure) -> None:
        """Any other failure counts only as one more in a row."""
        job.health.on_failure(_describe(failure))
        if job.health.begin_asking(self._context.world.now()):
            self._ask_about_repeated_failures(job)

    def resync(self, job: LocalJob) -> None:
        self._unsent[job] = list(job.held)
        if job.health.asking:
            self._ask_about_repeated_failures(job)

    def flush(self) -> None:
        unsent, self._unsent = self._unsent, {}
        for job, tasks in unsent.items():
            alike: dict[tuple[str, tuple[str, ...]], tuple[str, list[FailedTask]]] = {}
            for local in tasks:
                if (held := job.held.get(local)) and held.outcome.failure:
                    text = _describe(held.outcome.failure)
                    key = _DIFFERS_BY_MACHINE.sub("", text), held.missing
                    task = FailedTask(
                        local.task.id, local.options.demand, local.task.setup_failed_on
                    )
                    alike.setdefault(key, (text, []))[1].append(task)
            for (cause, missing), (text, failed) in alike.items():
                for batch in batches(failed):
                    self._context.uplink.send(AskVerdict(job.id, cause, text, batch, missing))

    def on_verdict(self, job: LocalJob, verdict: Verdict) -> None:
        now, why = self._context.world.now(), ""
        if not verdict.tasks and job.health.asking:
            job.health.on_answer()
            why = job.health.last_failure
        for local in filter(None, map(job.tasks.get, verdict.tasks)):
            if (held := job.held.get(local)) and held.outcome.failure:
                why = _describe(held.outcome.failure)
                self._release(local, held, verdict.drone_at_fault, why)
        if why and not verdict.drone_at_fault:
            job.health.trust(now)
        elif why and (seconds := job.health.begin_pause(now)):
            log.warning("taking no tasks of job %s for %g s: %s", job.id, seconds, why)
            job.broken = None  # The next task tries again to have a runner made.
            for delay in (seconds, seconds + TRIAL_SECONDS):
                self._context.world.later(delay, self._context.wake)
            self._context.runners.revoke_batches(job)

    def _hold(self, local: LocalTask, held: HeldFailure) -> None:
        decisions.note_tasks(local.job.id, [local.task.id], "asking whether this drone is at fault")
        local.change(TaskState.HELD)
        local.job.held[local] = held
        self._unsent.setdefault(local.job, []).append(local)
        self._context.wake()

    def _release(self, local: LocalTask, held: HeldFailure, drone_at_fault: bool, why: str) -> None:
        if drone_at_fault:
            drones = with_drone(local.task.setup_failed_on, self._context.uplink.name)
            local.task = replace(local.task, setup_failed_on=drones)
            self._lifecycle.pass_on(local, why, began=held.began)
        elif held.began and not held.final:
            self._lifecycle.retry_or_end(local, held.outcome)
        else:
            self._lifecycle.end(local, held.outcome)

    def _ask_about_repeated_failures(self, job: LocalJob) -> None:
        job.reporter.flush()
        self._context.uplink.send(AskVerdict(job.id, "", job.health.last_failure))


def _describe(failure: Failure) -> str:
    return f"{failure.type}: {failure.message}"[:TEXT_CHARACTERS]
