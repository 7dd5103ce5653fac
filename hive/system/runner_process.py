"""What a runner reads and sets of its own process. Where Windows lacks a thing, it does nothing."""

import sys
from collections.abc import Callable, Sequence

if sys.platform == "win32":
    from .windows import runner_process as _system
else:
    from .posix import runner_process as _system

prepare: Callable[[], None] = _system.prepare
"""Call it once, before the first task."""
exit_within: Callable[[int], None] = _system.exit_within
"""Has the process killed if it is still there after that many seconds."""

SIGNAL_NAMES: Sequence[str] = _system.SIGNAL_NAMES
"""Those for which a script may set a handler, without the SIG."""
blocked_signals: Callable[[], object] = _system.blocked_signals
block_signals: Callable[[object], object] = _system.block_signals
read_timer: Callable[[], object] = _system.read_timer
"""True while a timer of `signal.alarm` or `signal.setitimer` is running."""
cancel_timer: Callable[[], object] = _system.cancel_timer
read_time_zone: Callable[[], None] = _system.read_time_zone
"""Makes a change of the variable TZ take effect."""

has_children: Callable[[], bool] = _system.has_children
call_before_fork: Callable[[Callable[[], object]], None] = _system.call_before_fork
watch_own_memory: Callable[[], Callable[[], int]] = _system.watch_own_memory
"""Returns a function that gives the bytes which the process holds, apart from mapped files."""
hold_working_folder: Callable[[], Callable[[], None]] = _system.hold_working_folder
"""Returns a function that goes back to this folder, once."""

INPUT_NEWLINE: str | None = _system.INPUT_NEWLINE
"""The `newline` with which Python opens standard input."""
watch_standard_streams: Callable[[Sequence[int]], Callable[[], bool]]
"""Takes copies of descriptors 0 to 2. Returns a test of whether those are still the same files."""
watch_standard_streams = _system.watch_standard_streams
