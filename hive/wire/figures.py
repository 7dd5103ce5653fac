"""How long a set of tasks took, and how much memory they used."""

from collections.abc import Sequence

from hive.wire.tasks import ID_PART_BYTES, Count, Outcome, Structure


class TaskFigures(Structure, frozen=True):
    """The times are those of root tasks. The memory is that of subtasks too."""

    tasks: Count = 0
    """How many were timed. One that was stopped, or whose process died, was not."""
    seconds: float = 0.0
    """Of all of them together."""
    longest: float = 0.0
    """0 if any of them was stored by release 0.1.0, which did not note it."""
    peak_memory: Count = 0
    """The most bytes that one task used. 0 if none ran for long enough to be measured."""

    def plus(self, other: "TaskFigures") -> "TaskFigures":
        known = all(each.longest or not each.tasks for each in (self, other))
        return TaskFigures(
            self.tasks + other.tasks,
            self.seconds + other.seconds,
            max(self.longest, other.longest) if known else 0.0,
            max(self.peak_memory, other.peak_memory),
        )


def figures_of(outcomes: Sequence[Outcome]) -> TaskFigures:
    times = [o.seconds for o in outcomes if o.seconds and len(o.id) == ID_PART_BYTES]
    memory = max([o.peak_memory for o in outcomes], default=0)
    return TaskFigures(len(times), sum(times, 0.0), max(times, default=0.0), memory)
