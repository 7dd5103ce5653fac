"""The pipes between a drone and a runner. An end is a descriptor, or on Windows a handle.

| Name | Does |
|---|---|
| `open_pipe(for_output)` | Returns the reading and the writing end |
| `stop_blocking(end)` | Call it before `read` or `write` |
| `read`, `write` | As in `os`. They raise BlockingIOError rather than wait. |
| `read_waiting` | As `os.read` on a descriptor that blocks |
| `unread_bytes(end)` | How much can be read now |
| `keep_from_tasks(end)` | Returns the end, where tasks neither reuse nor inherit it |
| `move_descriptor(fd)` | The same for any file's descriptor |
| `watch_readable(end)` | Returns a function that waits so many ms at most, and is true if ready |
| `watch_writable(end)` | Returns a function that waits until there may be room |
| `watch_unread(*ends)` | Returns a test of whether any has data, which may raise OSError |
"""

import sys

if sys.platform == "win32":
    from .windows import pipes as _system
else:
    from .posix import pipes as _system

open_pipe = _system.open_pipe
stop_blocking = _system.stop_blocking
close = _system.close
read = _system.read
read_waiting = _system.read_waiting
write = _system.write
unread_bytes = _system.unread_bytes
keep_from_tasks = _system.keep_from_tasks
move_descriptor = _system.move_descriptor
watch_readable = _system.watch_readable
watch_writable = _system.watch_writable
watch_unread = _system.watch_unread
