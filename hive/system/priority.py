"""Lowers the priority of a new runner, for the CPU and the disk. Its descendants inherit that.

Each function raises OSError if the system refuses, and does nothing if the process has ended.
"""

import sys
from collections.abc import Callable

if sys.platform == "win32":
    from .windows import priority as _system
elif sys.platform == "linux":
    from .linux import priority as _system
else:
    from .macos import priority as _system

prepare_to_lower: Callable[[], None] = _system.prepare_to_lower
"""Call before the first runner is started."""
lower_priority: Callable[[int, int], None] = _system.lower_priority
"""Gives a process a niceness from 1 to 19, or the nearest that the system has."""
lower_session_priority: Callable[[int, int], bool] = _system.lower_session_priority
"""The same for the session that it leads, where sessions share the CPU. False means try again."""
