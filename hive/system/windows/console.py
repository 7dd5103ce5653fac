"""The standard streams on Windows. `hive/system/posix/console.py` says what each function is for.

A console takes text and not bytes, `NUL` claims to be a terminal, and `select` knows no pipes.
"""

import _winapi
import codecs
import errno
import io
import msvcrt
import os
import stat
import sys
import time
from collections import defaultdict
from ctypes import byref
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

NO_INPUT = "< NUL"
_ESCAPE_SEQUENCES = 0x0004
"""ENABLE_VIRTUAL_TERMINAL_PROCESSING."""
_LOOK_SECONDS = 0.005
_get_mode = calls.unchecked("GetConsoleMode", BOOL, HANDLE, LPVOID)
_set_mode = calls.unchecked("SetConsoleMode", BOOL, HANDLE, DWORD)
_decoders: defaultdict[int, codecs.IncrementalDecoder] = defaultdict(
    lambda: codecs.getincrementaldecoder("utf-8")("replace")
)
"""For each console, since a write may end in the middle of a character."""


def prepare_streams() -> None:
    for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
        if (mode := _console_mode(descriptor)) is not None:
            _set_mode(msvcrt.get_osfhandle(descriptor), mode | _ESCAPE_SEQUENCES)
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")


def is_terminal(descriptor: int) -> bool:
    return _console_mode(descriptor) is not None


def is_null_device(descriptor: int) -> bool:
    return os.isatty(descriptor) and not is_terminal(descriptor)


def write(descriptor: int, data: bytes | memoryview) -> int:
    if is_terminal(descriptor):
        with open(descriptor, "wb", closefd=False) as console:  # Python passes it on as text
            console.write(_decoders[descriptor].decode(data).encode())
        return len(data)
    try:
        return os.write(descriptor, data)
    except OSError as error:
        if error.errno == errno.EINVAL:  # the C library's word for a pipe that is being closed
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
        raise


def is_readable(descriptor: int, seconds: float | None) -> bool:
    start = time.monotonic()
    while _bytes_in_pipe(descriptor) == 0:
        if seconds is not None and time.monotonic() - start >= seconds:
            return False
        time.sleep(_LOOK_SECONDS)
    return True


def has_input(descriptor: int) -> bool:
    return bool(_bytes_in_pipe(descriptor))


def is_pipe_from_program(descriptor: int) -> bool:
    return stat.S_ISFIFO(os.fstat(descriptor).st_mode)


def quote_word(word: str) -> str:
    """Both cmd.exe and PowerShell know double quotes."""
    is_plain = word and all(each.isalnum() or each in "\\/:._-=+" for each in word)
    return word if is_plain else '"' + word.replace('"', '""') + '"'


def _bytes_in_pipe(descriptor: int) -> int | None:
    """None once it has ended."""
    try:
        return int(_winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor))[0])
    except OSError:
        return None


def _console_mode(descriptor: int) -> int | None:
    if not os.isatty(descriptor):
        return None
    mode = DWORD()
    return mode.value if _get_mode(msvcrt.get_osfhandle(descriptor), byref(mode)) else None
