"""The overview in Prometheus's text format. docs/dashboard.md promises these names."""

from collections import Counter
from collections.abc import Iterable, Iterator

from hive.dashboard.overview import Overview

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
JOBS_LABELLED = 100
"""Each job with labels of its own is three more series for Prometheus to store."""
_STATES = ("running", "done", "failed", "cancelled")
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Sample = tuple[dict[str, str], int]


def exposition(overview: Overview) -> bytes:
    up: list[Sample] = [({}, int(not overview.outage))]
    lines = [*_family("up", "Whether an overlord answers the dashboard.", up)]
    if not overview.outage:  # old figures would pass for current ones
        lines += [*_overlords(overview), *_drones(overview), *_jobs(overview)]
    return "".join(lines).encode(errors="replace")


def _overlords(overview: Overview) -> Iterator[str]:
    each = [({"overlord": name}, overlord) for name, overlord in overview.overlords.items()]
    yield from _family("overlords", "Overlords in the ring.", [({}, len(each))])
    yield from _family(
        "overlord_tasks_queued", "Tasks waiting there.", ((at, o.queued) for at, o in each)
    )
    yield from _family("overlord_jobs", "Jobs stored there.", ((at, o.jobs) for at, o in each))


def _drones(overview: Overview) -> Iterator[str]:
    each = [({"drone": name}, drone) for name, drone in overview.drones.items()]
    yield from _family("drones", "Drones in the hive.", [({}, len(each))])
    yield from _family("drone_slots", "Its slots.", ((at, d.offer.slots) for at, d in each))
    yield from _family(
        "drone_tasks_running", "Tasks running there.", ((at, d.running) for at, d in each)
    )
    yield from _family(
        "drone_tasks_finished_total",
        "Tasks and subtasks that it has finished.",
        ((at, d.finished) for at, d in each),
    )
    yield from _family(
        "drone_troubled",
        "Whether it cannot take tasks.",
        ((at, int(bool(d.trouble))) for at, d in each),
    )


def _jobs(overview: Overview) -> Iterator[str]:
    states = Counter[str](job.state for job in overview.jobs.values())
    running = [job for job in overview.jobs.values() if job.state == "running"]
    oldest = sorted(running, key=lambda job: job.created)[:JOBS_LABELLED]
    yield from _family("jobs", "Jobs by state.", (({"state": s}, states[s]) for s in _STATES))
    yield from _family(
        "jobs_waiting",
        "Running jobs that need something the hive lacks.",
        [({}, sum(bool(job.waiting_for) for job in running))],
    )
    yield from _family(
        "job_tasks",
        "Root tasks of each running job, by state.",
        (
            # Prometheus keeps the label `job` for itself.
            ({"id": job.job, "title": job.title, "state": state}, count)
            for job in oldest
            for state, count in (
                ("succeeded", job.succeeded),
                ("failed", job.failed),
                ("pending", max(0, job.total - job.succeeded - job.failed)),
            )
        ),
    )


def _family(name: str, meaning: str, samples: Iterable[Sample]) -> Iterator[str]:
    yield f"# HELP hive_{name} {meaning}\n"
    yield f"# TYPE hive_{name} {'counter' if name.endswith('_total') else 'gauge'}\n"
    for labels, value in samples:
        pairs = ",".join(f'{label}="{text.translate(_ESCAPES)}"' for label, text in labels.items())
        yield f"hive_{name}{{{pairs}}} {value}\n" if pairs else f"hive_{name} {value}\n"
