"""Files on Windows. `hive/system/posix/files.py` says what each function is for."""

import _thread
import errno
import msvcrt
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from typing import TYPE_CHECKING, TypeVar

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

BINARY = os.O_BINARY
CLOCK_TICK_NS = 17_000_000
_PAUSES = (0.001, 0.004, 0.015, 0.03, 0.05, 0.1, 0.3)
"""In seconds. Enough for a virus scanner or the search indexer to let go of a small file."""
_GENERIC_READ = 0x80000000
_OPEN_LINK_ITSELF = 0x00200000
_NAMES_ANOTHER_FILE = 0x20000000
"""In the tag of a junction, which `lstat` takes for a folder."""
_seeking = _thread.allocate_lock()
"""Windows has no read that leaves the position alone, and duplicates of a descriptor share it."""

T = TypeVar("T")


def open_shared(path: str | os.PathLike[str], flags: int) -> int:
    return _open(os.fspath(path), 0)


def open_plain_file(path: str, flags: int) -> int:
    return _open(path, _OPEN_LINK_ITSELF)


def _open(path: str, options: int) -> int:
    """Before Python 3.13, `_winapi.CreateFile` takes only ASCII names."""
    handle = calls.open_file(path, _GENERIC_READ, calls.SHARE_ALL, options)
    try:
        return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)
    except OSError:
        calls.close_handle(handle)
        raise


def read_at(descriptor: int, most: int, offset: int) -> bytes:
    buffer = memoryview(bytearray(most))
    return bytes(buffer[: read_into(descriptor, buffer, offset)])


def read_into(descriptor: int, buffer: memoryview, offset: int) -> int:
    with _seeking, FileIO(descriptor, closefd=False) as file:
        position = file.tell()
        file.seek(offset)
        try:
            return file.readinto(buffer) or 0
        finally:
            file.seek(position)


def patiently(action: Callable[[], T]) -> T:
    for pause in _PAUSES:
        with suppress(PermissionError):  # how Python reports a sharing violation
            return action()
        time.sleep(pause)
    return action()


def set_mode(descriptor: int, path: str, mode: int) -> None:
    os.chmod(path, mode)  # only "read-only" has a meaning here


def replace(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> None:
    is_read_only = os.path.isfile(target) and not os.access(target, os.W_OK)
    if is_read_only:
        os.chmod(target, stat.S_IWRITE)
    try:
        patiently(lambda: os.replace(source, target))
    except PermissionError as error:
        if is_read_only:
            os.chmod(target, stat.S_IREAD)
        reason = "another program has it open, or it is not yours to change"
        raise PermissionError(errno.EACCES, reason, os.fspath(target)) from error


def link(source: os.PathLike[str], name: str) -> None:
    """An ordinary user may make no symbolic links."""
    try:
        os.link(source, name)
    except FileExistsError:
        raise
    except OSError:  # it is on another drive, or on one that has no links
        import shutil

        shutil.copy2(source, draft := f"{os.path.dirname(name)}/.{os.urandom(12).hex()}")
        patiently(lambda: os.rename(draft, name))


def remove_tree(folder: str | os.PathLike[str]) -> None:
    with suppress(OSError, RecursionError):
        status = os.lstat(folder)
        is_link = status.st_file_attributes & stat.FILE_ATTRIBUTE_REPARSE_POINT
        if not (is_link or status.st_mode & stat.S_IWRITE):
            os.chmod(folder, stat.S_IWRITE)
        if is_link or not stat.S_ISDIR(status.st_mode):
            return os.unlink(folder)
        for name in os.listdir(folder):
            remove_tree(os.path.join(folder, name))
        os.rmdir(folder)


def is_folder(status: os.stat_result) -> bool:
    return stat.S_ISDIR(status.st_mode) and not status.st_reparse_tag & _NAMES_ANOTHER_FILE


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """NTFS logs every change of a name, and the next sync of any file writes that log out."""


def changed_ns(status: os.stat_result) -> int:
    return max(status.st_mtime_ns, status.st_ctime_ns)  # here `ctime` is when it was made
