"""Takes this process's standard input for a command, which reads it on a drone."""

import glob
import os
import select
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from hive.errors import InputError
from hive.limits import MIB
from tasksupport._blobs import BlobFolder, BlobWriter, TooLarge

_FIRST_BYTES_SECONDS = 0.05
"""For a program that starts `hive` and then writes its input."""
_NOTICE_SECONDS = 3
_WAITING = (
    "reading standard input to its end before the command starts; "
    "if the command needs none, add `< /dev/null`"
)


class TakenInput(NamedTuple):
    """The values of `CommandPlan.stdin` and `stdin_was_piped`."""

    blob: str | None
    was_piped: bool = False


def take_stdin(store: BlobFolder, notify: Callable[[str], None]) -> TakenInput:
    mode = os.fstat(0).st_mode
    if stat.S_ISREG(mode):
        return TakenInput(_store(_file_chunks(), store))
    if stat.S_ISCHR(mode):
        return TakenInput("" if os.path.samestat(os.fstat(0), os.stat(os.devnull)) else None)
    # Under ssh or a test runner, standard input is often a pipe that stays open and silent.
    if not (_is_readable(_FIRST_BYTES_SECONDS) or _is_another_programs_output()):
        return TakenInput(None)
    timer = threading.Timer(_NOTICE_SECONDS, notify, [_WAITING])
    timer.start()
    try:
        return TakenInput(_store(_pipe_chunks(), store), was_piped=True)
    finally:
        timer.cancel()


def is_input_waiting() -> bool:
    """Whether standard input has bytes to read. It takes none of them."""
    with suppress(OSError):
        status = os.fstat(0)
        if stat.S_ISREG(status.st_mode):
            return status.st_size > os.lseek(0, 0, os.SEEK_CUR)
        if stat.S_ISFIFO(status.st_mode):
            poller = select.poll()
            poller.register(0, select.POLLIN)
            return any(events & select.POLLIN for _, events in poller.poll(0))
    return False


def _store(chunks: Iterator[bytes], store: BlobFolder) -> str:
    try:
        with BlobWriter(store) as writer:
            for chunk in chunks:
                writer.write(chunk)
            return writer.commit() if writer.size else ""
    except (OSError, TooLarge) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot send standard input to the command: {reason}") from None


def _file_chunks() -> Iterator[bytes]:
    """Leaves the position where it was, for a `while read` loop around this command."""
    position = os.lseek(0, 0, os.SEEK_CUR)
    while chunk := os.pread(0, MIB, position):
        position += len(chunk)
        yield chunk


def _pipe_chunks() -> Iterator[bytes]:
    while _is_readable(None) and (chunk := os.read(0, MIB)):
        yield chunk


def _is_readable(seconds: float | None) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


def _is_another_programs_output() -> bool:
    """As in `slow | hive run sort`. Where there is no /proc to ask, any pipe may be."""
    ours = os.fstat(0)
    if not os.path.isdir("/proc/self/fd"):
        return stat.S_ISFIFO(ours.st_mode)
    for path in glob.iglob("/proc/[0-9]*/fd/1"):
        with suppress(OSError):
            if stat.S_ISFIFO(ours.st_mode) and os.path.samestat(os.stat(path), ours):
                return True
    return _is_readable(0)  # it may have ended meanwhile
