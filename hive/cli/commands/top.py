"""`hive top`: the running tasks, and the load of each drone."""

import json
import shutil
import sys
import time
from collections.abc import Sequence

from msgspec.structs import replace

from hive.cli.commands.connect import connect
from hive.cli.commands.jobs import find_job
from hive.cli.flags import NetworkFlags
from hive.cli.output.figures import format_duration
from hive.cli.output.live_screen import show_live
from hive.cli.output.tables import fitted_table, printable, table
from hive.client.session.session import Session
from hive.display.job_states import JOBS_PER_SECOND, HiveActivity
from hive.display.running import TaskRow, TaskRows
from hive.sizes import size_text
from hive.wire.messages import DroneState, HiveStatus

ANSWER_SECONDS = 5.0
"""An overlord waits for slow drones and overlords for half as long."""
QUEUED_SHOWN = 5

_TASK_COLUMNS = ("JOB", "OWNER", "DRONE", "TIME", "CPU", "MEMORY", "INPUT")
_DRONE_COLUMNS = ("DRONE", "SLOTS", "CPU", "MEMORY", "STATE")
_FIRST_TO_GO = ("DRONE", "JOB", "OWNER")
"""The columns that a narrow screen does without."""


def show_top(network: NetworkFlags, prefix: str | None, as_json: bool) -> None:
    on_screen = not as_json and sys.stdout.isatty()
    # A notice would be written across the screen, which says by itself when the hive is lost.
    with connect(network, quiet=on_screen) as (session, terminal):
        job = "" if prefix is None else find_job(session, prefix).job
        if on_screen:
            _watch_on_screen(session, job)
            return
        status = session.get_status(None if as_json else job, tasks=job)
        rows = TaskRows().of(status.tasks)
        for gap in _gaps(status):
            terminal.error(gap)
        if as_json:
            terminal.line(1, json.dumps(rows, indent=2))
            return
        tasks = table(_TASK_COLUMNS, list(map(_task_cells, rows))) if rows else _idle(status, job)
        parts = _drones(status), "\n".join(_queued(status)), tasks
        terminal.line(1, "\n\n".join(filter(None, parts)))


def screen_lines(
    status: HiveStatus, rows: Sequence[TaskRow], job: str, width: int, height: int
) -> list[str]:
    """Drones get up to a third of the screen, and each list says how much it leaves out."""
    busy = sum(drone.busy_slots for drone in status.drones)
    slots = sum(drone.offer.slots for drone in status.drones)
    queued = sum(overlord.queued for overlord in status.overlords)
    lines = [f"{busy:,} of {slots:,} slots busy · {queued:,} tasks queued · Ctrl-C to quit", ""]
    drones = _drones(status).splitlines()
    lines += [*_at_most(drones, max(3, height // 3), "drones"), ""]
    if remarks := [*_queued(status), *_gaps(status)]:
        lines += [*remarks, ""]
    if not rows:
        return [*lines, _idle(status, job)]
    tasks = fitted_table(_TASK_COLUMNS, list(map(_task_cells, rows)), width, _FIRST_TO_GO)
    return lines + _at_most(tasks.splitlines(), max(3, height - len(lines)), "tasks")


def _watch_on_screen(session: Session, job: str) -> None:
    rows, jobs_due, last = TaskRows(), 0.0, HiveStatus(0, (), (), ())

    def view() -> str:
        nonlocal jobs_due, last
        with_jobs = time.monotonic() >= jobs_due
        status = session.get_status(job if with_jobs else None, ANSWER_SECONDS, tasks=job)
        if with_jobs:
            jobs_due = time.monotonic() + len(status.jobs) / JOBS_PER_SECOND
        last = status if with_jobs else replace(status, jobs=last.jobs)
        return "\n".join(screen_lines(last, rows.of(last.tasks), job, *shutil.get_terminal_size()))

    show_live(view)


def _at_most(lines: list[str], room: int, noun: str) -> list[str]:
    if len(lines) <= room:
        return lines
    return [*lines[: room - 1], f"and {len(lines) - room + 1:,} more {noun}"]


def _drones(status: HiveStatus) -> str:
    if not status.drones:
        return "The hive has no drones."
    return table(_DRONE_COLUMNS, list(map(_drone_cells, status.drones)))


def _idle(status: HiveStatus, job: str) -> str:
    if not (job and status.jobs):
        return "No task is running."
    word = HiveActivity(status.drones).state_of(status.jobs[0]).word
    ended = status.jobs[0].state != "running"
    return f"Job {job} has ended ({word})." if ended else f"No task of job {job} is running."


def _queued(status: HiveStatus) -> list[str]:
    activity, lines = HiveActivity(status.drones), []
    for summary in sorted(status.jobs, key=lambda summary: summary.created):
        word, why = activity.state_of(summary)
        if why:
            whose = summary.owner and f" of {summary.owner}"
            lines.append(
                printable(f"Job {summary.job}{whose} is {'queued: ' * (word == 'queued')}{why}")
            )
    return _at_most(lines, QUEUED_SHOWN, "jobs")


def _gaps(status: HiveStatus) -> list[str]:
    gaps = [f"drone {name} did not answer, so its tasks are missing" for name in status.silent]
    for name in status.unanswered:
        gaps.append(f"overlord {name} did not answer, so its drones and their tasks are missing")
    if status.unlisted:
        gaps.append(f"{status.unlisted:,} more tasks are not listed: name one job to see its own")
    return list(map(printable, gaps))


def _task_cells(row: TaskRow) -> tuple[str, ...]:
    remarks = [row["state"]] * (row["state"] != "running")
    remarks += [f"attempt {row['attempt']}"] * (row["attempt"] > 1)
    if row["progress"]:
        done, total = row["progress"]
        remarks.append(f"{min(1.0, max(0.0, done / total)):.0%}")
    measured = row["memory"] > 0
    return (
        row["job"],
        row["owner"] or "-",
        row["drone"],
        format_duration(row["seconds"]),
        f"{row['cpu']:.1f}" if measured else "-",
        size_text(row["memory"]) if measured else "-",
        f"[{', '.join(remarks)}] {row['label']}" if remarks else row["label"],
    )


def _drone_cells(drone: DroneState) -> tuple[str, ...]:
    load, why = drone.load, drone.trouble or drone.reason
    measured = load.total_memory > 0
    return (
        drone.name,
        f"{drone.busy_slots}/{drone.offer.slots}",
        f"{load.cpu:.1f}/{load.cores}" if measured else "-",
        f"{size_text(load.memory)} of {size_text(load.total_memory)}" if measured else "-",
        f"{drone.state}: {why}" if why else drone.state,
    )
