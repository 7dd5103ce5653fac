"""Follows what the runners do, and decides what each way of ending means for a task."""

import logging
from collections.abc import Sequence
from typing import Literal

from msgspec.structs import replace

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob, LocalTask
from hive.drone.core.lifecycle import Family
from hive.drone.core.runners import Runner
from hive.runner.protocol import (
    CancelSubtask,
    Done,
    Event,
    FileSaved,
    ProgressMade,
    Spawn,
    Waiting,
    Working,
)
from hive.wire.records import Output, Saved
from hive.wire.tasks import Failure, Outcome

log = logging.getLogger("hive")

STALE_BATCH_SECONDS = 0.6
"""A batch that has not been used up by then was misjudged, and is taken back."""
TROUBLE_SECONDS = 10.0


class Attempts:
    def __init__(self, shop: DroneContext, family: Family) -> None:
        self._shop = shop
        self._seats = shop.seats
        self._family = family

    def on_ready(self, runner: int) -> None:
        if seat := self._seats.all.get(runner):
            seat.ready = True
            seat.since = seat.fed = self._shop.world.now()

    def on_events(self, runner: int, events: Sequence[Event]) -> None:
        seat = self._seats.all.get(runner)
        if seat is None:
            return
        last: LocalTask | None = None
        ended, seconds = 0, 0.0
        for event in events:
            if type(event) is Done:
                last = self._on_done(seat, event) or last
                ended += 1
                seconds += event.seconds
            elif (held := seat.find(event[0])) and not held.gone:
                self._on_event(seat, held, event)
        if last:
            last.job.pace(last).note(seconds / ended)
        self._seats.vacate(seat)
        self._shop.wake()

    def on_output(self, runner: int, stream: Literal[1, 2], data: bytes) -> None:
        seat = self._seats.all.get(runner)
        held = seat.top() if seat else None
        if held is None or held.gone or held.task.muted:
            return
        room = limits.TASK_OUTPUT_BYTES - held.printed
        held.printed += len(data)
        reporter = held.job.reporter
        if room > 0:
            reporter.output(Output(held.task.id, held.task.attempt, stream, data[:room]))
        if len(data) > room:
            reporter.notice(
                f"a task printed more than {limits.TASK_OUTPUT_BYTES // limits.MIB} MiB, and the "
                "rest of its output was dropped; send large data with CurrentTask.save"
            )
        if reporter.full:
            self._shop.wake()

    def on_revoked(self, runner: int, serials: Sequence[int]) -> None:
        if seat := self._seats.all.get(runner):
            seat.revoking = False
            self._requeue(seat, serials)
            if (current := seat.bottom()) and current.gone:
                self._seats.kill(seat)
            self._seats.vacate(seat)
            self._shop.wake()

    def on_exit(self, runner: int, unstarted: Sequence[int], cause: str, code: int) -> None:
        seat = self._seats.all.get(runner)
        if seat is None:
            return
        if not (seat.proven or seat.dying) and len(unstarted) == len(seat.batch) > 0:
            self.on_stillborn(runner, False, f"it ended before its first task ({cause})")
            return
        self._seats.remove(runner)
        self._requeue(seat, unstarted)
        top = seat.top()
        for held in [*seat.batch.values(), *seat.inline.values()]:
            self._leave(held)
            if held.gone:
                continue
            if held is top and not seat.dying:
                self._on_crash(held, cause, code)
            else:
                self._again(held)
        self._shop.wake()

    def on_stillborn(self, runner: int, job_at_fault: bool, reason: str) -> None:
        seat = self._seats.remove(runner)
        if seat is None or seat.job is None:
            return
        self._requeue(seat, list(seat.batch))
        if job_at_fault:
            seat.job.broken = reason
        elif not seat.dying:
            self._pause(seat.job, f"cannot start a runner: {reason}")
        self._shop.wake()

    def _pause(self, job: LocalJob, trouble: str) -> None:
        """Stops taking tasks for a while, so that a broken drone does not swallow the queue."""
        shop = self._shop

        def resume() -> None:
            shop.trouble = ""
            shop.wake()

        job.supplied = False
        job.reporter.notice(f"drone {shop.uplink.name} {trouble}")
        if not shop.trouble:
            log.error("%s; taking no tasks for %d s", trouble, TROUBLE_SECONDS)
            shop.world.later(TROUBLE_SECONDS, resume)
        shop.trouble = trouble

    def on_tick(self) -> None:
        now = self._shop.world.now()
        for seat in list(self._seats.busy.values()):
            held = seat.bottom()
            if held is None or not seat.ready or seat.dying:
                continue
            timeout = held.options.timeout
            if timeout is not None and now - seat.since >= timeout and not held.gone:
                self._seats.kill(seat)
                text = f"the task ran for longer than its limit of {timeout:g} s"
                self._family.fail(held, Failure("timeout", "TimeoutError", text, code=124))
                self._shop.wake()
            elif len(seat.batch) > 1 and now - seat.fed > STALE_BATCH_SECONDS:
                self._seats.revoke(seat)

    def _on_done(self, seat: Runner, done: Done) -> LocalTask | None:
        held = seat.batch.pop(done.serial, None)
        inline = held is None
        if held:
            seat.since = self._shop.world.now()
        elif (held := seat.inline.pop(done.serial, None)) is None:
            return None
        seat.proven, seat.waiting, seat.target = True, False, None
        self._leave(held)
        if held.gone:
            return held
        failure = Failure(*done.fault) if done.fault else None  # type: ignore[arg-type]
        if failure and held.errors < held.options.retries:
            held.errors += 1
            self._again(held)
            if inline and held.job.parent_awaiting(held.task.id):
                seat.waiting, seat.target = True, held.task.id
            return held
        self._shop.finished += 1
        task = held.task
        outcome = Outcome(task.id, done.value, done.blobs, failure, task.attempt, done.seconds)
        urgent = not (seat.batch or held.job.queued)
        self._family.end(held, outcome, urgent, told=inline and not failure)
        return held

    def _on_event(self, seat: Runner, held: LocalTask, event: Event) -> None:
        reporter = held.job.reporter
        if isinstance(event, Spawn):
            self._seats.parents[held] = seat, event.parent
            held.job.branching |= held.task.is_root
            seat.may_feed = False
            self._family.spawn(held, event)
        elif isinstance(event, Waiting):
            self._on_waiting(seat, held, event.target)
        elif isinstance(event, Working):
            seat.waiting, seat.target = False, None
        elif isinstance(event, CancelSubtask):
            self._family.abandon(held, [event.id])
        elif isinstance(event, ProgressMade):
            held.progress = event.done, event.total
        elif isinstance(event, FileSaved):
            reporter.saved(Saved(held.task.id, event.name, event.blob))
        elif not isinstance(event, Done):
            reporter.notice(event.text)

    def _on_waiting(self, seat: Runner, held: LocalTask, target: bytes | None) -> None:
        children = held.children
        if target is not None and not (children and target in children.pending):
            return  # the outcome is already on its way to the runner
        seat.waiting, seat.target = True, target
        if children:
            self._family.ripen(children.unripe)
        if len(seat.batch) > 1:
            self._seats.revoke(seat)

    def _on_crash(self, held: LocalTask, cause: str, code: int) -> None:
        held.crashes += 1
        held.job.crashy = True
        if held.crashes < limits.KILLS:
            self._again(held)
        else:
            text = f"the task's process ended with {cause}, {held.crashes} times"
            self._shop.finished += 1
            self._family.fail(held, Failure("crash", "RunnerCrashed", text, code=code or 1))

    def _again(self, held: LocalTask) -> None:
        held.task = replace(held.task, attempt=held.task.attempt + 1, resumed=True)
        held.printed = 0
        if held.children:
            self._family.ripen(held.children.unripe)
        held.job.enqueue(held)

    def _leave(self, held: LocalTask) -> None:
        held.placed = False
        if held.children:
            self._seats.parents.pop(held, None)

    def _requeue(self, seat: Runner, serials: Sequence[int]) -> None:
        for serial in serials:
            if held := seat.batch.pop(serial, None):
                held.placed = False
                held.job.enqueue(held)
