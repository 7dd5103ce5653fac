"""Some work on one new system, in a process of its own: trial.py SYSTEM WORK...

Prints a line of JSON, with each work's figure and how long it took to measure.
"""

import json
import os
import statistics
import sys
import time
from pathlib import Path

import psutil
from nodes import confined, memory
from systems import OPENERS, SLOTS, echo, size, spin

TASKS = 10_000
COMMANDS = 2_000


def timed(action, expected):
    start = time.perf_counter()
    result = action()
    seconds = time.perf_counter() - start
    if result != expected:
        raise AssertionError(f"wrong result: {result!r:.200}")
    return seconds


def map_rate(system):
    items = list(range(TASKS))
    timed(lambda: system.map(echo, items[:100]), items[:100])
    return TASKS / timed(lambda: system.map(echo, items), items)


def submit_rate(system):
    items = list(range(TASKS))
    return TASKS / timed(lambda: system.submit_each(echo, items), items)


def round_trip(system):
    return 1e3 * statistics.median(timed(lambda n=n: system.call(echo, n), n) for n in range(300))


def share_of_cores(system, seconds, count):
    items = list(range(count))
    return count * seconds / SLOTS / timed(lambda: system.map(spin, items, seconds), items)


def large_argument(system):
    timed(lambda: system.call(size, b"warm"), 4)
    data = os.urandom(100_000_000)
    return timed(lambda: system.call(size, data), len(data))


def recursion(system):
    return timed(lambda: system.fib(10), 55)


def idle_memory(system):
    time.sleep(1)
    return memory([psutil.Process()])


def isolated_task(system):
    items = list(range(100))
    timed(lambda: system.map(echo, items[:4], isolate=True), items[:4])
    return 1e3 * timed(lambda: system.map(echo, items, isolate=True), items) / len(items)


def empty_script(system):
    Path("empty.py").touch()
    runs = [timed(lambda: system.command("run", "empty.py"), "") for _ in range(4)]
    return statistics.median(runs[1:])


def command_rate(system):
    def seconds(count):
        lines = sorted(map(str, range(count)))  # xargs keeps no order
        return timed(lambda: sorted(system.echo_each(count).splitlines()), lines)

    if not system.runs_commands():
        return None
    seconds(10)
    return COMMANDS / seconds(COMMANDS)


ON_A_WARM_SYSTEM = {
    "memory": idle_memory,
    "trip": round_trip,
    "map": map_rate,
    "submit": submit_rate,
    "1ms": lambda system: share_of_cores(system, 0.001, 3000),
    "10ms": lambda system: share_of_cores(system, 0.01, 1000),
    "100MB": large_argument,
    "isolate": isolated_task,
}
WORK = ON_A_WARM_SYSTEM | {
    "run": empty_script,
    "echo": command_rate,
    "first-fib": recursion,
    "fib": recursion,
}


def main(name, *chosen):
    figures, start = {}, time.perf_counter()
    with confined(), OPENERS[name]() as system:
        if "start" in chosen:
            timed(lambda: system.call(echo, 1), 1)
            figures["start"] = [time.perf_counter() - start] * 2
        if ON_A_WARM_SYSTEM.keys() & chosen:
            # Every worker is up, and has the code, before anything else is measured.
            timed(lambda: system.map(spin, [1, 2, 3, 4], 0.2), [1, 2, 3, 4])
            timed(lambda: system.map(echo, [1, 2, 3, 4]), [1, 2, 3, 4])
        for key in filter(chosen.__contains__, WORK):
            start = time.perf_counter()
            figures[key] = WORK[key](system), time.perf_counter() - start
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
