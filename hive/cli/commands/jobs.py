"""`hive jobs`, and the commands that act on one job: result, logs, cancel, retry and forget."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue

from hive.cli.commands import destinations
from hive.cli.commands.connect import connect
from hive.cli.commands.resume.history import log_of_written
from hive.cli.flags import Format, NetworkFlags
from hive.cli.output.attempt_output import AttemptOutput
from hive.cli.output.follow import follow
from hive.cli.output.job_list import job_as_dict, jobs_table
from hive.cli.output.terminal import Terminal
from hive.cli.output.writers import brief
from hive.client.core.outcomes import Update
from hive.client.session.files.destination import Destination, chosen_destination
from hive.client.session.files.saver import FileSaver
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.client.session.session import Session
from hive.display.job_states import HiveActivity
from hive.errors import InputError
from hive.system.signals import next_of
from hive.wire.messages import HiveStatus, Summary
from hive.wire.records import Retry, Seal
from hive.wire.tasks import ID_PART_BYTES, TaskId


class ExistingJob:
    """A job that the hive already has, with a method for each command."""

    def __init__(self, session: Session, summary: Summary, terminal: Terminal) -> None:
        self._session = session
        self._summary = summary
        self._terminal = terminal
        self._events: SimpleQueue[Delivery] = SimpleQueue()
        self._job = RemoteJob(session, self._events.put, summary.job, echo=True)

    def destination(self, out_dir: Path | None, in_place: bool) -> Destination:
        """Without either option, it is the one that the job was given on this machine."""
        if not (out_dir or in_place):
            return destinations.recall(self._job.id)
        return chosen_destination({"out_dir": out_dir, "in_place": in_place})

    def result(self, destination: Destination, format_: Format | None) -> int:
        notify, is_map = self._terminal.show, self._summary.kind == "map"
        log = log_of_written(self._job.id, notify)
        saver = FileSaver(self._job, destination, notify, is_map, log)
        try:
            return follow(self._job, self._events, self._terminal, saver, format_=format_)
        except KeyboardInterrupt:
            self._terminal.info(f"stopped waiting; to stop the job, `hive cancel {self._job.id}`")
            raise

    def logs(self, keep_following: bool) -> None:
        receiver = Receiver(self._job, None, self._terminal.show)
        tasks: dict[TaskId, AttemptOutput] = defaultdict(
            lambda: AttemptOutput(self._terminal, "a task")
        )
        self._job.watch(blobs=False)
        while not (receiver.tracker.finished if keep_following else receiver.tracker.current):
            for update in receiver.take(next_of(self._events)):
                if isinstance(update, Update):
                    for output in update.report.output:
                        if len(output.task) == ID_PART_BYTES:
                            tasks[output.task].add(update.record.origin, output)
                        else:
                            self._terminal.write(output.stream, output.data)
                    for outcome in update.outcomes:
                        if ended := tasks.pop(outcome.id, None):
                            ended.show_all()
                        if failure := outcome.failure:
                            self._terminal.line(2, failure.traceback.rstrip("\n") or brief(failure))
        for running in tasks.values():
            running.show_all()

    def cancel(self) -> None:
        summary = self._summary
        if summary.state != "running":
            self._terminal.info(f"job {summary.job} had already ended ({summary.state})")
            return
        self._job.cancel(summary.round)
        self._job.wait_until_safe()
        self._terminal.info(f"cancelled job {summary.job}")

    def retry(self, destination: Destination) -> None:
        summary = self._summary
        if summary.state == "running":
            raise InputError(f"job {summary.job} is still running: wait for it, or cancel it first")
        destinations.remember(summary.job, destination)
        if summary.state == "done":
            lacking = "" if summary.sealed else ", but its client never sent the rest: run it again"
            self._terminal.info(f"job {summary.job} has no failed items{lacking}")
            return
        if summary.state == "cancelled" and not summary.sealed:
            self._terminal.info("the job was cancelled before all its items had been sent")
            self._job.write(Seal(None))
        self._job.write(Retry(summary.round + 1))
        self._job.wait_until_safe()
        count = summary.total - summary.succeeded
        self._terminal.info(f"running {count:,} task{'s' * (count != 1)} of {summary.job} again")

    def forget(self) -> None:
        job = self._summary.job

        def start(then: Callable[[None], None]) -> None:
            self._session.core.forget(job, lambda: then(None))

        self._session.ask(start)
        self._terminal.info(f"deleted job {job}")


@contextmanager
def open_job(network: NetworkFlags, prefix: str, quiet: bool = False) -> Iterator[ExistingJob]:
    _check_not_empty(prefix)
    with connect(network, quiet) as (session, terminal), suppress(BrokenPipeError):
        yield ExistingJob(session, find_job(session, prefix), terminal)


def find_job(session: Session, prefix: str) -> Summary:
    _check_not_empty(prefix)
    prefix = prefix.strip().lower()
    status = session.get_status(prefix)
    if status.unanswered and not status.jobs:
        status = session.get_whole_status(prefix)
    found = _summaries(status)
    if not found:
        raise InputError(
            f"the hive has no job {prefix}: it may have expired, or be held by overlords that "
            "are down. `hive jobs` lists the others"
        )
    if len(found) > 1:
        some = ", ".join(summary.job for summary in found[:5])
        raise InputError(f"{len(found)} jobs start with {prefix} ({some}): give more of the id")
    return found[0]


def list_jobs(network: NetworkFlags, as_json: bool) -> None:
    with connect(network) as (session, terminal):
        status = session.get_whole_status("")
    found, activity = _summaries(status), HiveActivity(status.drones)
    if as_json:
        terminal.line(1, json.dumps([job_as_dict(each, activity) for each in found], indent=2))
    else:
        terminal.line(1, jobs_table(found, activity, time.time()))


def _check_not_empty(prefix: str) -> None:
    if not prefix.strip():
        raise InputError("the job's id is empty: `hive jobs` lists them")


def _summaries(status: HiveStatus) -> list[Summary]:
    """Two rings that have just merged may each still name a home for the same job."""
    jobs = sorted(status.jobs, key=lambda summary: summary.updated)
    return sorted({summary.job: summary for summary in jobs}.values(), key=lambda s: s.created)
