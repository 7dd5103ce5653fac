"""What the tuple space costs beside a task, with real processes. See docs/performance.md.

python scripts/bench/tuple_space.py [ROUNDS]
"""

import sys
import time
from statistics import median

from nodes import TASKS, running_hive

import hive

REPEATS = 1000
MANY = 100_000
ROWS = {
    "cycle": "take a tuple and put one",
    "cycle among many": f"the same, with {MANY:,} stored",
    "read": "read a tuple",
    "read among many": f"the same, with {MANY:,} stored",
    "fout among many": "add a tuple",
    "subtask": "a subtask, on its parent's stack",
    "subtask_apart": "a subtask, in another runner",
    "task": "a task from a client: one round trip",
}


def measure(address):
    def in_new_job(stored):
        with hive.connect(address) as client:
            return client.run(TASKS / "tuples.py", REPEATS, stored)

    times = in_new_job(REPEATS)
    with hive.connect(address) as client:
        client.run(TASKS / "echo.py", 0)
        start = time.perf_counter()
        for n in range(REPEATS):
            assert client.run(TASKS / "echo.py", n) == n
        times["task"] = (time.perf_counter() - start) / REPEATS
    return times | {f"{name} among many": each for name, each in in_new_job(MANY).items()}


def main(rounds=3):
    with running_hive(1, 1, 2, "--nice", "0") as (address, _, _):
        results = [measure(address) for _ in range(int(rounds))]
    times = {name: median(each[name] for each in results) for name in ROWS}
    for name, title in ROWS.items():
        ratio = times[name] / times["task"]
        print(f"{title:40}{times[name] * 1e6:7.0f} µs{ratio:7.2f} round trips")


if __name__ == "__main__":
    main(*sys.argv[1:])
