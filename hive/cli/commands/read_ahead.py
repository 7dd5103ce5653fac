"""Limits how far a pipe of items is read ahead of the tasks."""

import threading

from hive import limits
from hive.client.session.job import RemoteJob

PIPE_ITEMS = 100_000
PIPE_BYTES = limits.GIB
"""A pipe may be endless, so it is read only this far ahead of the tasks that have ended."""


class ReadAhead:
    """Makes the thread that reads items wait while too many of their tasks are unfinished."""

    def __init__(self) -> None:
        self._ended = 0
        self._moved = threading.Event()

    def on_ended(self, count: int) -> None:
        if count != self._ended:
            self._ended = count
            self._moved.set()

    def wait(self, job: RemoteJob) -> None:
        while (ahead := job.count - self._ended) >= PIPE_ITEMS or (
            ahead * job.size > PIPE_BYTES * job.count
        ):
            self._moved.wait()
            self._moved.clear()
