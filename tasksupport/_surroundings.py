"""What changes in the process when, under plain Python, one task gives way to another."""

import os
import sys

from tasksupport import _running


class TaskSurroundings:
    """The parts of the process that each task under plain Python has for itself."""

    def __init__(self) -> None:
        self._main, self._task = sys.modules["__main__"], _running.task
        self._argv, self.path = sys.argv, sys.path[:]
        self._streams = sys.stdout, sys.stderr
        self._folder, self._environment = os.getcwd(), dict(os.environ)
        self._limit = sys.getrecursionlimit()

    def restore(self) -> None:
        sys.modules["__main__"], _running.task = self._main, self._task
        sys.argv, sys.path[:] = self._argv, self.path
        sys.stdout, sys.stderr = self._streams
        sys.setrecursionlimit(self._limit)
        os.chdir(self._folder)
        if os.environ != self._environment:
            os.environ.clear()
            os.environ.update(self._environment)
