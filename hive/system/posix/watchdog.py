"""A process that clears up after a drone that was killed."""

import os
import subprocess
import sys

from ..files import remove_tree
from ..process_tree import kill_marked
from ..runner_mark import MARK

_CLEAR_UP = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from hive.system.posix.watchdog import clear_up; clear_up(*sys.argv[2:])"
)


class ShellWatchdog:
    """A shell that waits on a pipe from the drone, and clears up if that closes without a line."""

    def __init__(self, mark: str, folder: str) -> None:
        installed_in = os.path.abspath(os.path.join(__file__, "..", "..", "..", ".."))
        cleaner = [sys.executable, "-P", "-c", _CLEAR_UP, installed_in, mark, folder]
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", 'read -r word || exec "$@"', "hive-watchdog", *cleaner],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if k not in (MARK, "HIVE_KEY")},
            cwd="/",
            start_new_session=True,
        )

    def dismiss(self) -> None:
        self._process.communicate(b"\n")


def clear_up(mark: str, folder: str) -> None:
    kill_marked(mark)
    remove_tree(folder)
