"""Ends the runners of a drone that was killed, and removes their folder."""

import sys

if sys.platform == "win32":

    class Watchdog:
        """Windows ends the runners by itself. The next drone's sweep removes the folder."""

        def __init__(self, mark: str, folder: str) -> None: ...

        def dismiss(self) -> None: ...

else:
    from .posix.watchdog import ShellWatchdog as Watchdog

__all__ = ["Watchdog"]
