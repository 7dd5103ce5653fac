"""A child starts suspended, so that it is in its job object before it can start another."""

import msvcrt
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from ctypes import byref
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import trio

from ..files import patiently
from ..process_tree import ProcessTree, new_tree
from . import calls, pipes

assert sys.platform == "win32" or not TYPE_CHECKING

_CREATE_SUSPENDED = 0x4
_SAME_ACCESS = 0x2
_FILE_NAMES = 0x1

_duplicate = calls.checked(
    "DuplicateHandle", BOOL, HANDLE, HANDLE, HANDLE, LPVOID, DWORD, BOOL, DWORD
)
_watch_folder = calls.checked("FindFirstChangeNotificationW", HANDLE, LPCWSTR, BOOL, DWORD)
_watch_again = calls.checked("FindNextChangeNotification", BOOL, HANDLE)
_stop_watching = calls.checked("FindCloseChangeNotification", BOOL, HANDLE)

_known_to_trio: set[int] = set()


async def wait_readable(end: int) -> None:
    if end not in _known_to_trio:
        trio.lowlevel.register_with_iocp(end)
        _known_to_trio.add(end)
    await trio.lowlevel.checkpoint()
    while pipes.peek(end) == 0:
        with suppress(BrokenPipeError):  # A read of no bytes ends when there are some.
            await trio.lowlevel.readinto_overlapped(end, bytearray())


async def wait_writable(end: int) -> None:
    await trio.sleep(pipes.ROOM_POLL_SECONDS)


def close_pipe(end: int) -> None:
    _known_to_trio.discard(end)
    pipes.close(end)


async def start_process(
    tree: ProcessTree,
    command: Sequence[str],
    env: Mapping[str, str],
    folder: Path,
    output: tuple[int, int],
    inherited: Sequence[int],
) -> trio.Process:
    with ExitStack() as stack:
        stdout, stderr = (_as_descriptor(end, stack) for end in output)
        for end in inherited:
            os.set_handle_inheritable(end, True)
            stack.callback(os.set_handle_inheritable, end, False)
        only = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [*inherited]})
        options = {"stdout": stdout, "stderr": stderr, "startupinfo": only}
        return await _start(tree, command, env=env, cwd=folder, **options)


async def run_tool(
    command: Sequence[str], env: Mapping[str, str], stdout: IO[bytes], stderr: IO[bytes]
) -> int:
    tree = new_tree(os.urandom(8).hex())
    try:
        top = Path(sys.executable).anchor
        process = await _start(tree, command, env=env, cwd=top, stdout=stdout, stderr=stderr)
        return await process.wait()
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(tree.kill)


async def _start(tree: ProcessTree, command: Sequence[str], **options: Any) -> trio.Process:
    """Its console is its own, so Ctrl-C in the drone's does not reach it."""
    import psutil

    program = Path(command[0])
    if program.name.lower() == "pythonw.exe":  # Each program that it started would open a window.
        program = program.with_name("python.exe")
    process = await trio.lowlevel.open_process(
        [str(program), *command[1:]],
        stdin=subprocess.DEVNULL,
        creationflags=_CREATE_SUSPENDED | subprocess.CREATE_NO_WINDOW,
        **options,
    )
    try:
        tree.adopt(process.pid)
        psutil.Process(process.pid).resume()
    except BaseException:
        process.kill()
        raise
    return process


def _as_descriptor(end: int, stack: ExitStack) -> int:
    _duplicate(
        calls.THIS_PROCESS, end, calls.THIS_PROCESS, byref(copy := HANDLE()), 0, False, _SAME_ACCESS
    )
    fd = msvcrt.open_osfhandle(copy.value or 0, os.O_WRONLY | os.O_NOINHERIT)
    stack.callback(os.close, fd)
    return fd


class FolderOfLines:
    """Implements `LineReceiver` as a folder, in which each line is the name of an empty file."""

    def __init__(self, path: Path) -> None:
        path.mkdir()
        self._path = path
        self._changes = _watch_folder(str(path), False, _FILE_NAMES)

    async def receive(self) -> list[str]:
        await trio.lowlevel.WaitForSingleObject(self._changes)
        _watch_again(self._changes)
        lines = os.listdir(self._path)
        for name in lines:  # Its sender may have yet to close it.
            await trio.to_thread.run_sync(patiently, (self._path / name).unlink)
        return lines

    def close(self) -> None:
        _stop_watching(self._changes)


open_receiver = FolderOfLines
