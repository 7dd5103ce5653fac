"""A child leads a session, and inherits descriptors."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

import trio

from ..process_tree import ProcessTree

assert sys.platform != "win32" or not TYPE_CHECKING

_KILL_WITH_DRONE = """
exec 3<&0
"$@" </dev/null 3<&- & command=$!
(read -r _ <&3; kill -s KILL 0) & watcher=$!
wait $command; status=$?
kill -s KILL $watcher; wait $watcher 2>/dev/null
exit $status
"""
"""Kills a tool and its children once standard input closes, as it does however the drone dies."""
_LINE_BYTES = 4096
"""Far more than a line has."""

wait_readable = trio.lowlevel.wait_readable
wait_writable = trio.lowlevel.wait_writable


def close_pipe(end: int) -> None:
    trio.lowlevel.notify_closing(end)
    os.close(end)


async def start_process(
    tree: ProcessTree,
    command: Sequence[str],
    env: Mapping[str, str],
    folder: Path,
    output: tuple[int, int],
    inherited: Sequence[int],
) -> trio.Process:
    process = await trio.lowlevel.open_process(
        command,
        stdin=subprocess.DEVNULL,
        stdout=output[0],
        stderr=output[1],
        pass_fds=inherited,
        env=env,
        cwd=folder,
        start_new_session=True,
    )
    tree.adopt(process.pid)
    return process


async def run_tool(
    command: Sequence[str], env: Mapping[str, str], stdout: IO[bytes], stderr: IO[bytes]
) -> int:
    process = await trio.lowlevel.open_process(
        ["/bin/sh", "-c", _KILL_WITH_DRONE, os.path.basename(command[0]), *command],
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        env=env,
        cwd=os.sep,
        start_new_session=True,
    )
    assert process.stdin is not None
    try:
        return await process.wait()
    finally:
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            await process.wait()


class PipeOfLines:
    """Implements `LineReceiver` as a named pipe."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path, 0o600)
        # Also for writing, so that the pipe does not end whenever no sender has it open.
        self._fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        self._rest = b""

    async def receive(self) -> list[str]:
        await wait_readable(self._fd)
        data = self._rest[-_LINE_BYTES:] + os.read(self._fd, _LINE_BYTES)
        *lines, self._rest = data.split(b"\n")
        return [line.decode(errors="replace") for line in lines]

    def close(self) -> None:
        close_pipe(self._fd)


open_receiver = PipeOfLines
