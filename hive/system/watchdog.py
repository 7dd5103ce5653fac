"""A process that clears up after a drone that was killed."""

import os
import shutil
import subprocess
import sys

from .process_tree import kill_marked
from .runner_mark import MARK

if sys.platform == "win32":
    from .windows.watchdog import start_waiting
else:
    from .posix.watchdog import start_waiting

_CLEAR_UP = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from .watchdog import clear_up; clear_up(*sys.argv[2:])"
)


class Watchdog:
    """Waits on a pipe from the drone. If that just closes, it ends the runners and their folder."""

    def __init__(self, mark: str, folder: str) -> None:
        installed_in = os.path.abspath(os.path.join(__file__, "..", "..", ".."))
        self._process: subprocess.Popen[bytes] = start_waiting(
            _CLEAR_UP,
            [installed_in, mark, folder],
            {name: value for name, value in os.environ.items() if name not in (MARK, "HIVE_KEY")},
        )

    def dismiss(self) -> None:
        self._process.communicate(b"\n")


def clear_up(mark: str, folder: str) -> None:
    kill_marked(mark)
    shutil.rmtree(folder, ignore_errors=True)
