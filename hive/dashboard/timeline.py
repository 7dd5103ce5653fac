"""When each drone worked on a job, in a fixed amount of memory however many tasks there are.

All that is known of a task is how long it took and when its report reached the job's home. A long
task is drawn as ending then. Short ones are reported in batches, so a batch is one bar, as long as
its tasks back to back. When there are too many bars, only totals for slices of time remain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hive.wire.tasks import Outcome

# About as many bars, slices and rows as a browser draws quickly and a screen can tell apart.
BARS = 2000
SLICES = 240
LANES = 128
OTHERS = "other drones"
SHORT_SECONDS = 0.05
"""Drones report at least this often, so longer tasks that share a report ran side by side."""


class Bar(NamedTuple):
    """One long task, or a batch of short ones."""

    start: float
    end: float
    seconds: float
    tasks: int
    failed: int
    name: str
    """Of the task, if there is just one."""


@dataclass(slots=True)
class Tally:
    """The work done in some stretch of time."""

    seconds: float = 0.0
    tasks: int = 0
    failed: int = 0

    def add(self, other: "Bar | Tally") -> None:
        self.seconds += other.seconds
        self.tasks += other.tasks
        self.failed += other.failed


@dataclass
class DroneRow:
    """One drone's work: in total, as bars, and by slice of time."""

    total: Tally = field(default_factory=Tally)
    bars: list[Bar] = field(default_factory=list)
    slices: dict[int, Tally] = field(default_factory=dict)

    def slice(self, index: int) -> Tally:
        return self.slices.setdefault(index, Tally())


class Timeline:
    """A row of bars for each drone. Times are seconds since the job began."""

    def __init__(self, label: Callable[[bytes], str]) -> None:
        self._label = label
        self._lanes: dict[str, DroneRow] = {}
        self._bars = 0
        self._width = SHORT_SECONDS

    def add(self, drone: str, end: float, outcomes: Sequence[Outcome]) -> None:
        end = max(0.0, end)  # a new home's clock may be behind the first one's
        if drone not in self._lanes and len(self._lanes) >= LANES:
            drone = OTHERS
        groups = [[outcome] for outcome in outcomes if outcome.seconds >= SHORT_SECONDS]
        if short := [outcome for outcome in outcomes if outcome.seconds < SHORT_SECONDS]:
            groups.append(short)
        for group in groups:
            seconds = sum([outcome.seconds for outcome in group])
            failed = sum([outcome.failure is not None for outcome in group])
            name = self._label(group[0].id) if len(group) == 1 and self._bars < BARS else ""
            bar = Bar(max(0.0, end - seconds), end, seconds, len(group), failed, name)
            self._place(self._lanes.setdefault(drone, DroneRow()), bar)

    def view(self) -> dict[str, object]:
        sliced = self._bars > BARS
        lanes = [
            {
                "drone": drone,
                "seconds": lane.total.seconds,
                "tasks": lane.total.tasks,
                "failed": lane.total.failed,
                "bars": self._slices_as_bars(lane) if sliced else lane.bars,
            }
            for drone, lane in sorted(self._lanes.items())
        ]
        return {"slice": self._width if sliced else None, "lanes": lanes}

    def _place(self, lane: DroneRow, bar: Bar) -> None:
        lane.total.add(bar)
        self._spread(lane, bar)
        self._bars += 1
        if self._bars <= BARS:
            lane.bars.append(bar)
        elif self._bars == BARS + 1:
            for each in self._lanes.values():
                each.bars = []

    def _spread(self, lane: DroneRow, bar: Bar) -> None:
        while bar.end >= SLICES * self._width:
            self._coarsen()
        width, left = self._width, bar.seconds
        last = int(bar.end / width)
        for index in range(int(bar.start / width), last):
            overlap = (index + 1) * width - max(bar.start, index * width)
            share = bar.seconds * overlap / (bar.end - bar.start)
            lane.slice(index).seconds += share
            left -= share
        lane.slice(last).add(Tally(max(0.0, left), bar.tasks, bar.failed))

    def _coarsen(self) -> None:
        self._width *= 2
        for lane in self._lanes.values():
            fine, lane.slices = lane.slices, {}
            for index, tally in fine.items():
                lane.slice(index // 2).add(tally)

    def _slices_as_bars(self, lane: DroneRow) -> list[Bar]:
        def edge(index: int) -> float:
            return round(index * self._width, 2)

        return [
            Bar(edge(index), edge(index + 1), round(t.seconds, 4), t.tasks, t.failed, "")
            for index, t in sorted(lane.slices.items())
        ]
