"""Runs a program as a child of the runner, which lends it its own standard streams.

A timeout or a cancelled job ends the runner, and the drone then ends all its descendants.
"""

import errno
import os
from contextlib import suppress
from typing import NamedTuple

from ...system.process_tree import describe_exit, exit_status
from ...system.programs import find_program, run_and_wait
from .errors import EXIT_ERROR, CommandError

NOT_FOUND = 127
NOT_RUNNABLE = 126
"""The exit codes that shells give."""
BACKGROUND_SECONDS = 2
"""How long the processes that a program leaves behind get to finish, as in `tee >(gzip > f)`."""


class ProgramEnd(NamedTuple):
    """How a program ended."""

    code: int
    """Its exit code, or minus the signal that ended it."""
    left_processes: bool


def run_program(words: list[str], variables: dict[str, str]) -> ProgramEnd:
    if (path := find_program(words[0], variables["PATH"])) is None:
        raise not_found(words[0])
    try:
        return ProgramEnd(*run_and_wait(path, words, variables, BACKGROUND_SECONDS))
    except OSError as error:
        raise _cannot_start(words[0], path, error) from None
    except ValueError as error:
        raise CommandError("BadItem", str(error), NOT_RUNNABLE) from None


def error_of(code: int) -> CommandError:
    """For a `ProgramEnd.code` other than 0."""
    status = exit_status(code)
    if status == code:
        return CommandError(EXIT_ERROR, f"exited with code {code}", code, code == NOT_FOUND)
    name, ended = ("Signal", "was ended by") if code < 0 else ("Crash", "ended with")
    message = f"the command {ended} {describe_exit(code)}"
    return CommandError(name, message, status, status == NOT_FOUND)


def not_found(name: str) -> CommandError:
    where = "no such file" if "/" in name else "command not found"
    return CommandError("CommandNotFound", f"{name}: {where}", NOT_FOUND, setup=True)


def _cannot_start(name: str, path: str, error: OSError) -> CommandError:
    if error.errno == errno.E2BIG:
        message = f"{name}: the arguments are too long. Pass large items as files"
        return CommandError("BadItem", message, NOT_RUNNABLE)
    if not os.path.exists(path):
        return not_found(name)
    if error.errno == errno.ENOENT:
        line = _first_line(path).removesuffix(b"\n")
        needed = repr(os.fsdecode(line[2:])) if line.startswith(b"#!") else "its loader"
        hint = " (the file has Windows line ends)" if line.endswith(b"\r") else ""
        message = f"{name} needs {needed}, which was not found{hint}"
        return CommandError("CommandNotFound", message, NOT_FOUND, setup=True)
    message = f"{name}: {error.strerror}"
    if error.errno == errno.EACCES and os.path.isfile(path):
        message += ". Make it executable with chmod +x, or put its interpreter before it"
    elif error.errno == errno.ENOEXEC:
        message += ": it was built for another kind of machine"
    return CommandError("CannotRun", message, NOT_RUNNABLE, setup=True)


def _first_line(path: str) -> bytes:
    with suppress(OSError), open(path, "rb") as file:
        return file.readline(256)
    return b""
