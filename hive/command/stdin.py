"""Takes this process's standard input for a command, which reads it on a drone."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from hive.bundle.slow_notice import saying_if_slow
from hive.errors import InputError
from hive.limits import MIB
from hive.system import console
from hive.system.files import read_at
from tasksupport._blobs import BlobFolder, BlobWriter, TooLarge

_FIRST_BYTES_SECONDS = 0.05
"""For a program that starts `hive` and then writes its input."""
_WAITING = (
    "reading standard input to its end before the command starts; "
    f"if the command needs none, add `{console.NO_INPUT}`"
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
        return TakenInput("" if console.is_null_device(0) else None)
    # Under ssh or a test runner, standard input is often a pipe that stays open and silent.
    if not (console.is_readable(0, _FIRST_BYTES_SECONDS) or console.is_pipe_from_program(0)):
        return TakenInput(None)
    with saying_if_slow(notify, _WAITING):
        return TakenInput(_store(_pipe_chunks(), store), was_piped=True)


def is_input_waiting() -> bool:
    """Whether standard input has bytes to read. It takes none of them."""
    with suppress(OSError):
        status = os.fstat(0)
        if stat.S_ISREG(status.st_mode):
            return status.st_size > os.lseek(0, 0, os.SEEK_CUR)
        if stat.S_ISFIFO(status.st_mode):
            return console.has_input(0)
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
    while chunk := read_at(0, MIB, position):
        position += len(chunk)
        yield chunk


def _pipe_chunks() -> Iterator[bytes]:
    while console.is_readable(0, None) and (chunk := os.read(0, MIB)):
        yield chunk
