"""`hive jobs`, and the commands that act on one job: result, logs, cancel, retry and forget."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue

from msgspec.structs import asdict

from hive.cli.commands import destinations
from hive.cli.commands.connect import connect
from hive.cli.commands.resume.history import log_of_written
from hive.cli.flags import Format, NetworkFlags
from hive.cli.output.follow import follow
from hive.cli.output.tables import table
from hive.cli.output.terminal import Terminal, format_duration
from hive.client.core.outcomes import Update
from hive.client.session.destination import Destination, chosen_destination
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.client.session.saver import FileSaver
from hive.client.session.session import Session
from hive.errors import InputError
from hive.wire.messages import Summary
from hive.wire.records import Retry, Seal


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
        self._job.watch(blobs=False)
        while not (receiver.tracker.finished if keep_following else receiver.tracker.current):
            for update in receiver.take(self._events.get()):
                if isinstance(update, Update):
                    for output in update.report.output:
                        self._terminal.write(output.stream, output.data)
                    for outcome in update.outcomes:
                        if failure := outcome.failure:
                            brief = f"{failure.type}: {failure.message}"
                            self._terminal.line(2, failure.traceback.rstrip("\n") or brief)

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
    prefix = prefix.strip().lower()
    if not prefix:
        raise InputError("the job's id is empty: `hive jobs` lists them")
    with connect(network, quiet) as (session, terminal), suppress(BrokenPipeError):
        found = _summaries(session, prefix)
        if not found:
            raise InputError(
                f"the hive has no job {prefix}: it may have expired, or be held by overlords that "
                "are down. `hive jobs` lists the others"
            )
        if len(found) > 1:
            some = ", ".join(summary.job for summary in found[:5])
            raise InputError(f"{len(found)} jobs start with {prefix} ({some}): give more of the id")
        yield ExistingJob(session, found[0], terminal)


def list_jobs(network: NetworkFlags, as_json: bool) -> None:
    with connect(network) as (session, _):
        found = _summaries(session, "")
    if as_json:
        print(json.dumps([_as_dict(summary) for summary in found], indent=2))
        return
    rows = [
        (
            summary.job,
            _state_to_show(summary),
            f"{summary.succeeded + summary.failed:,}/{summary.total:,}{'+' * (not summary.sealed)}",
            f"{summary.failed:,}",
            f"{format_duration(max(0.0, time.time() - summary.created))} ago",
            summary.title,
        )
        for summary in found
    ]
    print(table(("JOB", "STATE", "TASKS", "FAILED", "STARTED", "COMMAND"), rows))


def _state_to_show(summary: Summary) -> str:
    if summary.waiting_for:
        return "waiting"
    # Its client vanished before it had sent every item.
    return "incomplete" if summary.state == "done" and not summary.sealed else summary.state


def _as_dict(summary: Summary) -> dict[str, object]:
    fields = asdict(summary)
    return {"id": fields.pop("job"), **fields}


def _summaries(session: Session, prefix: str) -> list[Summary]:
    """Two rings that have just merged may each still name a home for the same job."""
    jobs = sorted(session.get_status(prefix).jobs, key=lambda summary: summary.updated)
    return sorted({summary.job: summary for summary in jobs}.values(), key=lambda s: s.created)
