"""Compares Hive with other systems on this machine's loopback. See docs/performance.md.

It needs `pip install ".[bench]"` and GNU parallel. Hive is the one that Python imports, so
PYTHONPATH chooses a checkout.

  python scripts/bench/compare.py                            everything
  python scripts/bench/compare.py -s hive ray -r trip        one row
  python scripts/bench/compare.py --checkout 0.1.0=../old    with a column for another Hive
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

PEERS = ("Ray", "Dask", "ProcessPool")
LAUNCHERS = ("GNU parallel", "xargs")
SYSTEMS = {name.split()[-1].lower(): name for name in ("Hive", *PEERS, *LAUNCHERS)}
LONG = 6.5
"""Seconds. Another system's measurement that takes longer than this is not repeated."""


class Row(NamedTuple):
    """Hive's ratio is to the first of its `rivals`, and `hive` says how Hive is started."""

    title: str
    work: str
    unit: str
    rivals: tuple[str, ...]
    hive: str = "Hive"

    @property
    def more_is_better(self):
        return self.unit in ("/s", "")


BY_DASK = ("Dask", "Ray", "ProcessPool")
BY_POOL = ("ProcessPool", "Ray", "Dask")
ROWS = {
    "map": Row("10,000 empty tasks through `map`", "map", "/s", PEERS),
    "submit": Row("The same as separate `submit` calls", "submit", "/s", PEERS),
    "ring": Row("`map` on three overlords and two drones", "map", "/s", PEERS, "Hive ring"),
    "trip": Row("One empty task there and back", "trip", " ms", PEERS),
    "1ms": Row("Share of two cores spent in 1 ms tasks", "1ms", "", BY_POOL),
    "10ms": Row("The same for 10 ms tasks", "10ms", "", BY_POOL),
    "fib": Row("Recursive fib(10), 177 tasks", "fib", " s", ("Dask", "Ray")),
    "first-fib": Row("The same, as a new worker's first work", "first-fib", " s", ("Dask", "Ray")),
    "100MB": Row("A 100 MB argument", "100MB", " s", BY_DASK),
    "start": Row("Import, start, and a first result", "start", " s", BY_DASK, "Hive embedded"),
    "memory": Row("Idle memory, all processes (PSS)", "memory", " MB", BY_DASK),
    "echo": Row("2,000 runs of `/bin/echo`", "echo", "/s", LAUNCHERS),
    "isolate": Row("An empty task with `--isolate`", "isolate", " ms", ()),
    "run": Row("`hive run` of an empty script on a standing hive", "run", " s", ()),
}


class Comparison:
    """`hives` maps the title of each of Hive's columns to its PYTHONPATH."""

    def __init__(self, rows, hives, others):
        self.rows, self.hives, self.others = rows, hives, others
        self._samples = defaultdict(list)
        self._long = set()

    def measure(self, rounds, trip_rounds):
        for number in range(max(rounds, trip_rounds)):
            due = [r for r in self.rows if number < (trip_rounds if r.work == "trip" else rounds)]
            for column in (*self.hives, *self.others):
                for system, works in self._trials(column, due):
                    figures = trial(system, works, self.hives.get(column, ""))
                    for work, (value, seconds) in figures.items():
                        self._samples[column, system, work] += [value] if value else []
                        if seconds > LONG and column in self.others and work != "trip":
                            self._long.add((column, work))
                    said = (f"{work} {shown(value, '')}" for work, (value, _) in figures.items())
                    title = system.replace("Hive", column)
                    print(f"round {number + 1}, {title}: {', '.join(said)}", file=sys.stderr)

    def median(self, row, column):
        samples = self._samples[column, self._system(row, column), row.work]
        return statistics.median(samples) if samples else None

    def _system(self, row, column):
        return row.hive if column in self.hives else column

    def _trials(self, column, rows):
        works, recursive = defaultdict(set), False
        for row in rows:
            if column in self.hives or column in row.rivals:
                if row.work in ("fib", "first-fib"):
                    recursive = (column, "first-fib") not in self._long
                elif (column, row.work) not in self._long:
                    works[self._system(row, column)].add(row.work)
        yield from works.items()
        if recursive:  # on a system of its own, which has run nothing else
            yield "Hive" if column in self.hives else column, ("first-fib", "fib")


def trial(system, works, path):
    command = [sys.executable, Path(__file__).resolve().with_name("trial.py"), system, *works]
    variables = os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    # `python -m hive` would prefer a checkout in the current folder.
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            command, cwd=folder, env=variables, capture_output=True, text=True, timeout=900
        )
    if done.returncode:
        sys.exit(f"{system} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def shown(value, unit):
    if value is None:
        return ""
    return f"{float(f'{value:.3g}'):,.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"


def table(comparison, rows, rivals):
    columns = [*comparison.hives, *(name for name in rivals if name in comparison.others)]
    yield f"| Work | {' | '.join(columns)} | Hive's ratio |"
    yield "|---" * (len(columns) + 2) + "|"
    for row in rows:
        values = {column: comparison.median(row, column) for column in columns}
        bases = [name for name in (*row.rivals, *columns) if name != "Hive" and values.get(name)]
        ratio = ""
        if bases and values.get("Hive"):
            ratio = f"{values['Hive'] / values[bases[0]]:.3g} \N{MULTIPLICATION SIGN} {bases[0]}"
        cells = [row.title, *(shown(value, row.unit) for value in values.values()), ratio]
        yield f"| {' | '.join(cells)} |"


def tables(comparison):
    with_peers = [row for row in comparison.rows if set(row.rivals) & set(PEERS)]
    rest = [row for row in comparison.rows if row not in with_peers]
    for rows, rivals in ((with_peers, PEERS), (rest, LAUNCHERS)):
        if rows:
            yield "\n".join(table(comparison, rows, rivals))


def chart(comparison, path):
    from matplotlib.figure import Figure

    rows = [row for row in comparison.rows if row.rivals]
    lines = (len(rows) + 1) // 2
    figure = Figure(figsize=(10, 1.7 * lines), layout="constrained")
    for place, row in enumerate(rows, 1):
        names = ["Hive", *(name for name in comparison.others if name in row.rivals)]
        values = [comparison.median(row, name) for name in names]
        colours = ["#e09f1f", *["#9aa3ad"] * (len(names) - 1)]
        axes = figure.add_subplot(lines, 2, place)
        bars = axes.barh(names, [value or 0 for value in values], color=colours)
        axes.bar_label(bars, [shown(value, row.unit) or "n/a" for value in values], padding=3)
        better = "more" if row.more_is_better else "less"
        axes.set_title(f"{row.title.replace('`', '')} ({better} is better)", loc="left", size=10)
        axes.set(xticks=[], xlim=(0, 1.25 * max(filter(None, values), default=1)))
        axes.invert_yaxis()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    figure.savefig(path, dpi=90)


def checkout(text):
    title, _, folder = text.rpartition("=")
    if not Path(folder, "hive", "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{folder} is not a checkout of Hive")
    return f"Hive {title or Path(folder).resolve().name}", os.path.abspath(folder)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="rows:\n" + "\n".join(f"  {name:11}{row.title}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("-s", "--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    add("-r", "--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW")
    add("-n", "--rounds", type=int, default=3, help="for a median (3)")
    add("--trip-rounds", type=int, default=7, help="the same, for the round trip (7)")
    add("--checkout", type=checkout, action="append", default=[], metavar="[TITLE=]FOLDER")
    add("--chart", type=Path, help="also draw the figures in this PNG file")
    arguments = parser.parse_args()
    if (
        "parallel" in arguments.systems
        and "echo" in arguments.rows
        and not shutil.which("parallel")
    ):
        parser.error("install GNU parallel, or leave it out of --systems")

    chosen = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    ours = os.pathsep.join(map(os.path.abspath, chosen))
    hives = ({"Hive": ours} if "hive" in arguments.systems else {}) | dict(arguments.checkout)
    others = [name for key, name in SYSTEMS.items() if key in arguments.systems and key != "hive"]
    comparison = Comparison([ROWS[name] for name in arguments.rows], hives, others)
    comparison.measure(arguments.rounds, arguments.trip_rounds)
    print("\n\n".join(tables(comparison)))
    if arguments.chart:
        chart(comparison, arguments.chart)


if __name__ == "__main__":
    main()
