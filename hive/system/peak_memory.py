"""The most memory that a runner has had during one task, which watching it could miss."""

import sys
from collections.abc import Callable

if sys.platform == "linux":
    from .linux import peak_memory as _system
elif sys.platform == "win32":
    from .windows import peak_memory as _system
else:
    from .macos import peak_memory as _system

take_peak: Callable[[], tuple[int, int]] = _system.take_peak
"""Gives the most bytes since the last call, or 0 if that is unknown, and at most how many now."""
