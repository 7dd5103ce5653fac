"""Tells whether some processes are still writing certain files."""

import sys
from collections.abc import Callable, Collection

if sys.platform == "linux":
    from .linux import open_files as _system
else:
    from .by_psutil import open_files as _system

being_written: Callable[[Collection[str], Collection[int]], set[str]] = _system.being_written
"""Takes paths and process ids. Gives the paths that one of those processes has open for writing.

On macOS and Windows, a file that is open only for reading counts too.
"""
