"""Starts a program as a shell would."""

import errno
import os
import select
import signal
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from ..pipes import move_descriptor
from . import resource_peaks

assert sys.platform != "win32" or not TYPE_CHECKING

_IGNORED_BY_PYTHON = signal.SIGPIPE, signal.SIGXFSZ


def find_program(name: str, search_path: str) -> str | None:
    if "/" in name:
        return name
    for folder in search_path.split(os.pathsep) if name else ():
        path = f"{folder or '.'}/{name}"
        if os.access(path, os.X_OK) and not os.path.isdir(path):
            return path
    return None


def run_and_wait(
    path: str, words: list[str], variables: dict[str, str], background_seconds: float
) -> tuple[int, bool]:
    # Descendants inherit the writing end, so the pipe stays open for as long as any of them runs.
    all_ended, inherited = os.pipe()
    inherited = move_descriptor(inherited)
    try:
        try:
            os.set_inheritable(inherited, True)
            pid = _spawn(path, words, variables)
        finally:
            os.close(inherited)
        _, status, usage = os.wait4(pid, 0)
        resource_peaks.note_child(usage)
        code = os.waitstatus_to_exitcode(status)
        poller = select.poll()
        poller.register(all_ended, select.POLLHUP)
        left_processes = not poller.poll(background_seconds * 1000)
    finally:
        os.close(all_ended)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)  # or they would print in the name of the next task
    return code, left_processes


def _spawn(path: str, words: list[str], variables: dict[str, str]) -> int:
    try:
        return _spawn_file(path, words, variables)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
        with open(path, "rb") as file:
            if b"\0" in file.readline(256):
                raise
    # As shells do with a text file that has no `#!` line.
    return _spawn_file("/bin/sh", ["sh", path, *words[1:]], variables)


def _spawn_file(path: str, words: list[str], variables: dict[str, str]) -> int:
    # In a group of its own, so that its `kill 0` spares the runner.
    return os.posix_spawn(path, words, variables, setpgroup=0, setsigdef=_IGNORED_BY_PYTHON)
