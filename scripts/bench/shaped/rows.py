"""The rows of the table. Each makes new data, times the work, and checks the answers.

`size` is in bytes. `pace` multiplies the tasks' sleeps, and is 1 except in a rehearsal.
"""

import secrets
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import steps


def seeds(count=6):
    return [secrets.randbits(63) for _ in range(count)]


def values(size, count=6):
    return [steps.make(seed, size) for seed in seeds(count)]


def timed(action):
    start = time.monotonic()
    return action(), time.monotonic() - start


def check(answer, expected):
    if answer != expected:
        raise AssertionError(f"expected {expected!r:.300}, got {answer!r:.300}")


def shared(system, lan, size, pace):
    [value], starts = values(size, 1), range(24)
    answer, seconds = timed(
        lambda: system.map(steps.measure_from, starts, system.share(value), pace)
    )
    check(answer, [steps.measure_from(start, value) for start in starts])
    return seconds


def chains(system, lan, size, pace):
    chosen = seeds()
    answer, seconds = timed(lambda: system.run(steps.chains, chosen, size, 0.3 * pace))
    check(answer, [steps.measure(~steps.make(seed, size)) for seed in chosen])
    return seconds


def pairs(system, lan, size, pace):
    chosen = seeds()
    answer, seconds = timed(lambda: system.run(steps.pairs, chosen, size, 0.3 * pace))
    made = [steps.make(seed, size) for seed in chosen]
    check(answer, [steps.combine(*two) for two in pairwise(made + made[:1])])
    return seconds


def arguments(system, lan, size, pace):
    made = values(size)
    answer, seconds = timed(lambda: system.map_large(steps.measure, made, 0.3 * pace))
    check(answer, [steps.measure(value) for value in made])
    return seconds


def results(system, lan, size, pace):
    chosen = seeds()
    answer, seconds = timed(lambda: system.map(steps.make, chosen, size, 0.3 * pace))
    expected = [steps.measure(steps.make(seed, size)) for seed in chosen]
    check([steps.measure(value) for value in answer], expected)
    return seconds


def sort(system, lan, size, pace):
    chosen = seeds()
    answer, seconds = timed(lambda: system.run(steps.sort, chosen, size // 6))
    whole = np.concatenate([steps.make(seed, size // 6) for seed in chosen])
    check(answer, [steps.measure(ordered) for ordered in steps.partition(whole, 6)])
    return seconds


def arrivals(system, lan, size):
    """Runs a task on every worker. Returns how long each waited for a shared value."""
    [value], names = values(size, 1), [host.name for host in lan.workers]
    with tempfile.TemporaryDirectory(dir=lan.client.disk.parent) as folder:
        start = time.monotonic()
        answer = system.map_on(names, steps.attend, system.share(value), folder, len(names))
    check({host: digest for host, _, digest in answer}, dict.fromkeys(names, steps.measure(value)))
    return {host: arrived - start for host, arrived, _ in answer}


def broadcast(system, lan, size, pace):
    return max(arrivals(system, lan, size).values())


def slow_link(system, lan, size, pace):
    slow = lan.workers[2]
    slow.limit(lan.mbit / 10)
    waits = arrivals(system, lan, size)
    slow.limit(lan.mbit)
    return max(seconds for host, seconds in waits.items() if host != slow.name)


class Work(NamedTuple):
    """At best it takes `sleep`, plus the time for `crossings` times its data to cross one link."""

    title: str
    run: Callable
    megabytes: int
    sleep: float
    crossings: float
    workers: int = 6


ROWS = {
    "shared": Work("One shared {} value, 24 tasks", shared, 50, 4, 1),
    "chains": Work("Six chains of make {}, transform, measure", chains, 20, 0.9, 0),
    "pairs": Work("Six {} values, each neighbouring pair combined", pairs, 20, 0.6, 1),
    "arguments": Work("Six {} arguments from the client", arguments, 20, 0.3, 6),
    "results": Work("Six {} results to the client", results, 20, 0.3, 6),
    "sort": Work("Sorting {} across the workers", sort, 300, 0, 5 / 36),
    "broadcast": Work("Broadcast of {} to 6 workers", broadcast, 20, 0, 1),
    "broadcast24": Work("Broadcast of {} to 24 workers", broadcast, 20, 0, 1, workers=24),
    "slow": Work("Broadcast of {} to 5 workers, beside one on a slow link", slow_link, 20, 0, 1),
}
