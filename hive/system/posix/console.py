"""The standard streams on Linux and macOS."""

import os
import stat
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform != "win32" or not TYPE_CHECKING

NO_INPUT = "< /dev/null"


def prepare_streams() -> None:
    """For the `hive` command to call first."""


def is_terminal(descriptor: int) -> bool:
    return os.isatty(descriptor)


def is_null_device(descriptor: int) -> bool:
    return os.path.samestat(os.fstat(descriptor), os.stat(os.devnull))


def write(descriptor: int, data: bytes | memoryview) -> int:
    """Returns how much it wrote. Raises BrokenPipeError if the reader has gone."""
    return os.write(descriptor, data)


def is_readable(descriptor: int, seconds: float | None) -> bool:
    """Waits that long for a pipe to have bytes, or to end."""
    import select

    return bool(select.select([descriptor], [], [], seconds)[0])


def has_input(descriptor: int) -> bool:
    """Whether a pipe has bytes now."""
    from . import pipes  # not `poll`, which on macOS also reports input at the end

    return pipes.unread_bytes(descriptor) > 0


def is_pipe_from_program(descriptor: int) -> bool:
    """As in `slow | hive run sort`. Where there is no /proc to ask, any pipe may be."""
    import glob

    ours = os.fstat(descriptor)
    if not os.path.isdir("/proc/self/fd"):
        return stat.S_ISFIFO(ours.st_mode)
    for path in glob.iglob("/proc/[0-9]*/fd/1"):
        with suppress(OSError):
            if stat.S_ISFIFO(ours.st_mode) and os.path.samestat(os.stat(path), ours):
                return True
    return is_readable(descriptor, 0)  # it may have ended meanwhile


def quote_word(word: str) -> str:
    """As a user would type it."""
    import shlex

    return shlex.quote(word)
