"""Starts a program. Windows passes it one line, and has cmd.exe read that for a batch file."""

import errno
import os
import subprocess
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from . import calls, runner_process, stop_request
from .batch_files import BATCH_SUFFIXES, batch_line

assert sys.platform == "win32" or not TYPE_CHECKING

_SUFFIXES = (".com", ".exe", *BATCH_SUFFIXES)
_LINE_TOO_LONG = 206
_LONGEST_PAUSE_SECONDS = 0.05


def find_program(name: str, search_path: str) -> str | None:
    """Unlike cmd.exe, it looks in the task's folder only when told to, as in `./tool`."""
    folders = [""] if os.path.dirname(name) else filter(None, search_path.split(os.pathsep))
    suffixes = ("",) if name.lower().endswith(_SUFFIXES) else _SUFFIXES
    for folder in folders:
        for suffix in suffixes:
            if os.path.isfile(path := os.path.join(folder.strip('"'), name + suffix)):
                return path
    if name == "cmd":
        return _cmd()
    return name if os.path.dirname(name) else None


def run_and_wait(
    path: str, words: list[str], variables: dict[str, str], background_seconds: float
) -> tuple[int, bool]:
    path = os.path.abspath(path)  # It also drops the dots and spaces in `tool.bat .`.
    if path.lower().endswith(BATCH_SUFFIXES):
        path, line = _cmd(), _cmd_line([], batch_line(path, words[1:]))
    elif words[0] == "cmd" and words[-2:-1] == ["/c"]:
        path, line = _cmd(), _cmd_line(words[1:-2], words[-1])
    else:
        line = subprocess.list2cmdline([path, *words[1:]])
    # A Python that it starts would print in the machine's code page, which lacks most characters.
    env = {"PYTHONIOENCODING": "utf-8", **variables}
    try:
        process = subprocess.Popen(line, executable=path, env=env, stdin=0, stdout=1, stderr=2)
    except OSError as error:
        if error.winerror == _LINE_TOO_LONG:
            raise OSError(errno.E2BIG, error.strerror) from None
        raise
    with stop_request.postponed():
        return process.wait(), _end_descendants(background_seconds)


def _cmd() -> str:
    return os.path.join(os.environ["SYSTEMROOT"], "System32", "cmd.exe")


def _cmd_line(flags: list[str], code: str) -> str:
    """/d and /v:off overrule the machine's settings. With /s, only the outer quotes are removed."""
    return " ".join(["cmd.exe /d /e:on /v:off", *flags, f'/s /c "{code}"'])


def _end_descendants(seconds: float) -> bool:
    deadline, pause = time.monotonic() + seconds, 0.001
    while (left := runner_process.descendants()) and time.monotonic() < deadline:
        time.sleep(pause := min(pause * 1.5, _LONGEST_PAUSE_SECONDS))
    for pid in left:
        with suppress(OSError):
            os.kill(pid, calls.SIGTERM)  # Here that ends it at once.
    return bool(left)
