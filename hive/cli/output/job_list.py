"""The table and the JSON of `hive jobs`."""

from collections.abc import Sequence

from msgspec.structs import asdict

from hive.cli.output.figures import format_duration, task_duration
from hive.cli.output.tables import table
from hive.display.job_states import HiveActivity
from hive.sizes import size_text
from hive.wire.messages import Summary

_COLUMNS = (
    "JOB",
    "STATE",
    "TASKS",
    "FAILED",
    "RUNNING",
    "MEAN",
    "LONGEST",
    "MEMORY",
    "OWNER",
    "STARTED",
    "COMMAND",
)
_INTERNAL_FIELDS = ("job", "needs", "started", "figures")


def jobs_table(summaries: Sequence[Summary], activity: HiveActivity, now: float) -> str:
    """The reason why a job is held up follows its command, so each job stays one line."""
    return table(_COLUMNS, [_cells(summary, activity, now) for summary in summaries])


def job_as_dict(summary: Summary, activity: HiveActivity) -> dict[str, object]:
    state, figures = activity.state_of(summary), summary.figures
    return {
        "id": summary.job,
        **{name: v for name, v in asdict(summary).items() if name not in _INTERNAL_FIELDS},
        "running": activity.running_tasks(summary),
        "queued": state.word == "queued",
        "reason": state.why,
        "mean_seconds": figures.seconds / figures.tasks if figures.tasks else None,
        "longest_seconds": figures.longest or None,
        "peak_memory": figures.peak_memory or None,
    }


def _cells(summary: Summary, activity: HiveActivity, now: float) -> tuple[str, ...]:
    state, figures = activity.state_of(summary), summary.figures
    remark = state.why or (summary.withdrawn and f"{summary.withdrawn:,} cancelled by its program")
    return (
        summary.job,
        state.word,
        f"{summary.succeeded + summary.failed:,}/{summary.total:,}{'+' * (not summary.sealed)}",
        f"{summary.failed - summary.withdrawn:,}",
        f"{activity.running_tasks(summary):,}",
        task_duration(figures.seconds / figures.tasks) if figures.tasks else "-",
        task_duration(figures.longest) if figures.longest else "-",
        size_text(figures.peak_memory) if figures.peak_memory else "-",
        summary.owner or "-",
        f"{format_duration(max(0.0, now - summary.created))} ago",
        f"{summary.title}  ({remark})" if remark else summary.title,
    )
