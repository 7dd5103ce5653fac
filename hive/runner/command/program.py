"""Runs a program as a child of the runner, which lends it its own standard streams.

A timeout or a cancelled job ends the runner, and the drone then ends all its descendants.
"""

import errno
import os
import select
import signal
from contextlib import suppress
from typing import NamedTuple

from ...system.pipes import move_descriptor
from ...system.posix.resource_peaks import note_child
from .errors import EXIT_ERROR, CommandError

NOT_FOUND = 127
NOT_RUNNABLE = 126
"""The exit codes that shells give."""
BACKGROUND_SECONDS = 2
"""How long the processes that a program leaves behind get to finish, as in `tee >(gzip > f)`."""
_IGNORED_BY_PYTHON = signal.SIGPIPE, signal.SIGXFSZ


class ProgramEnd(NamedTuple):
    """How a program ended."""

    code: int
    """Its exit code, or minus the signal that ended it."""
    left_processes: bool


def run_program(words: list[str], variables: dict[str, str]) -> ProgramEnd:
    # Descendants inherit the writing end, so the pipe stays open for as long as any of them runs.
    all_ended, inherited = os.pipe()
    inherited = move_descriptor(inherited)
    try:
        try:
            os.set_inheritable(inherited, True)
            pid = _spawn(words, variables)
        finally:
            os.close(inherited)
        _, status, usage = os.wait4(pid, 0)
        note_child(usage)
        code = os.waitstatus_to_exitcode(status)
        poller = select.poll()
        poller.register(all_ended, select.POLLHUP)
        left_processes = not poller.poll(BACKGROUND_SECONDS * 1000)
    finally:
        os.close(all_ended)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)  # or they would print in the name of the next task
    return ProgramEnd(code, left_processes)


def error_of(code: int) -> CommandError:
    """For a `ProgramEnd.code` other than 0."""
    if code > 0:
        return CommandError(EXIT_ERROR, f"exited with code {code}", code, code == NOT_FOUND)
    try:
        name = signal.Signals(-code).name
    except ValueError:
        name = str(-code)
    return CommandError("Signal", f"the command was ended by signal {name}", 128 - code)


def not_found(name: str) -> CommandError:
    where = "no such file" if "/" in name else "command not found"
    return CommandError("CommandNotFound", f"{name}: {where}", NOT_FOUND, setup=True)


def _spawn(words: list[str], variables: dict[str, str]) -> int:
    path = _find(words[0], variables["PATH"])
    try:
        try:
            return _spawn_file(path, words, variables)
        except OSError as error:
            if error.errno != errno.ENOEXEC or b"\0" in _first_line(path):
                raise
        # As shells do with a text file that has no `#!` line.
        return _spawn_file("/bin/sh", ["sh", path, *words[1:]], variables)
    except OSError as error:
        raise _cannot_start(words[0], path, error) from None


def _spawn_file(path: str, words: list[str], variables: dict[str, str]) -> int:
    # In a group of its own, so that its `kill 0` spares the runner.
    return os.posix_spawn(path, words, variables, setpgroup=0, setsigdef=_IGNORED_BY_PYTHON)


def _find(name: str, search_path: str) -> str:
    if "/" in name:
        return name
    for folder in search_path.split(os.pathsep) if name else ():
        path = f"{folder or '.'}/{name}"
        if os.access(path, os.X_OK) and not os.path.isdir(path):
            return path
    raise not_found(name)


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
