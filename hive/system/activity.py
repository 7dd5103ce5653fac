"""Signs that somebody is using this machine: processes' CPU time, and keyboard and mouse input."""

import sys
from collections.abc import Callable, Collection
from typing import Protocol

from .readings import ProcessTimes


class InputClock(Protocol):
    """Knows when there was last input."""

    def read(self, terminals: Collection[int]) -> dict[str, float]:
        """The seconds since then, by each source that tells, such as "display :0". It may block.

        `terminals` are values of `ProcessTimes.terminal`.
        """


if sys.platform == "win32":
    from .windows import activity as _system
elif sys.platform == "linux":
    from .linux import activity as _system
else:
    from .macos import activity as _system

read_processes: Callable[[], dict[int, ProcessTimes]] = _system.read_processes
"""By process id: all whose times this user may see, except the kernel's own."""
new_input_clock: Callable[[], InputClock] = _system.new_input_clock
