"""Words for durations, and for the time and memory that a job's tasks took."""

from hive.sizes import size_text
from hive.wire.figures import TaskFigures


def format_duration(seconds: float) -> str:
    """A duration, to the precision that people care about."""
    if seconds < 9.95:
        return f"{seconds:.1f}s"
    whole = round(seconds)
    for size, unit, part, small in (
        (86400, "d", 3600, "h"),
        (3600, "h", 60, "m"),
        (60, "m", 1, "s"),
    ):
        if whole >= size:
            return f"{whole // size}{unit}{whole % size // part:02}{small}"
    return f"{whole}s"


def task_duration(seconds: float) -> str:
    """Finer than `format_duration`, since many tasks take well under a second."""
    if seconds >= 0.9995:
        return format_duration(seconds)
    return f"{seconds * 1000:.0f}ms" if seconds >= 0.00995 else f"{seconds * 1000:.2g}ms"


def describe_figures(figures: TaskFigures, attempt: int = 1) -> str:
    """Empty if no task was timed or measured. `attempt` is the one that ended a single task."""
    parts, several = [], figures.tasks != 1
    if figures.tasks:
        longest = f" ({task_duration(figures.longest)} at most)" if figures.longest else ""
        mean = task_duration(figures.seconds / figures.tasks)
        parts.append(f"took {mean} on average{longest}" if several else f"took {mean}")
    if figures.peak_memory:
        parts.append(f"used up to {size_text(figures.peak_memory)} of memory{' each' * several}")
    single = "the task" if attempt == 1 else f"attempt {attempt} of the task"
    return f"{'tasks' if several else single} {' and '.join(parts)}" if parts else ""
