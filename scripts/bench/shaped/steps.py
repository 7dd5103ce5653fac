"""The tasks, and the graphs made of them. Every system runs this same code.

A value is an array of random 64-bit numbers. A step that is given `seconds` does its work and
sleeps for the rest of that time, so that hosts which share a few cores do not slow each other.
"""

import os
import socket
import time
import zlib
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np


@contextmanager
def lasting(seconds):
    end = time.monotonic() + seconds
    yield
    time.sleep(max(0, end - time.monotonic()))


def make(seed, size, seconds=0):
    with lasting(seconds):
        return np.random.PCG64(seed).random_raw(size // 8)


def transform(value, seconds=0):
    with lasting(seconds):
        return ~value


def measure(value, seconds=0):
    with lasting(seconds):
        return zlib.crc32(value)


def combine(left, right, seconds=0):
    with lasting(seconds):
        return zlib.crc32(right, zlib.crc32(left))


def measure_from(start, value, seconds=0):
    return measure(value[start:], seconds)


def attend(_item, value, folder, count):
    """Says where and when the value arrived. Keeps its slot until `count` workers have it."""
    arrived, host = time.monotonic(), socket.gethostname()
    Path(folder, host).touch()
    while len(os.listdir(folder)) < count:
        if time.monotonic() > arrived + 300:
            raise TimeoutError(f"only {sorted(os.listdir(folder))} were given a task")
        time.sleep(0.05)
    return host, arrived, measure(value)


def partition(value, count):
    """Sorts the numbers, and cuts them into `count` ranges of equal width."""
    ordered = np.sort(value)
    bounds = np.array([2**64 * n // count for n in range(1, count)], np.uint64)
    return tuple(np.split(ordered, ordered.searchsorted(bounds)))


def make_parts(seed, size, count):
    return partition(make(seed, size), count)


def pick(parts, index):
    return parts[index]


def merge(*parts):
    merged = np.concatenate(parts)
    merged.sort(kind="stable")  # which makes use of the sorted runs
    return merged


def chains(graph, seeds, size, seconds):
    made = [graph.spawn(make, seed, size, seconds) for seed in seeds]
    changed = [graph.spawn(transform, value, seconds) for value in made]
    return graph.gather([graph.spawn(measure, value, seconds) for value in changed])


def pairs(graph, seeds, size, seconds):
    made = [graph.spawn(make, seed, size, seconds) for seed in seeds]
    return graph.gather([graph.spawn(combine, *two, seconds) for two in pairwise(made + made[:1])])


def sort(graph, seeds, size):
    count = len(seeds)
    parts = [graph.spawn_parts(count, make_parts, seed, size, count) for seed in seeds]
    ranges = [graph.spawn(merge, *column) for column in zip(*parts, strict=True)]
    return graph.gather([graph.spawn(measure, ordered) for ordered in ranges])
