"""Finds a program, and runs it as a runner's child with the runner's standard streams."""

import sys
from collections.abc import Callable

if sys.platform == "win32":
    from .windows import programs as _system
else:
    from .posix import programs as _system

find_program: Callable[[str, str], str | None] = _system.find_program
"""Takes a command's first word, and the value of PATH."""
run_and_wait: Callable[[str, list[str], dict[str, str], float], tuple[int, bool]]
"""Takes the program's path, its words, its variables, and how long its descendants may outlast it.

Returns its exit code, or minus the signal that ended it, and whether descendants had to be ended.
Raises OSError if it cannot start, and ValueError for a word that it cannot be given safely.
"""
run_and_wait = _system.run_and_wait
