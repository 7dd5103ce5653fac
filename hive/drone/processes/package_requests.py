"""Answers a runner that asks for a package. hive/runner/client_packages.py is the other side."""

import marshal
import os
from contextlib import suppress
from pathlib import Path

import trio

from hive.drone.interpreter import Interpreter, ModuleIndex
from hive.runner.client_packages import INDEX, REQUESTS

_LINE_BYTES = 4096
"""The most that several processes can each write to a pipe without their lines mixing."""


def open_requests(folder: Path, index: ModuleIndex) -> trio.lowlevel.FdStream:
    folder.mkdir()
    (folder / INDEX).write_bytes(marshal.dumps(tuple(index), 4))
    os.mkfifo(folder / REQUESTS, 0o600)
    # Also for writing, so that the pipe does not end whenever no task has it open.
    return trio.lowlevel.FdStream(os.open(folder / REQUESTS, os.O_RDWR))


async def answer_requests(
    requests: trio.lowlevel.FdStream, folder: Path, interpreter: Interpreter
) -> None:
    """Returns only if an answer cannot be written, for which a task would wait for ever."""
    rest = b""
    with suppress(OSError):
        async for data in requests:
            *lines, rest = (rest[-_LINE_BYTES:] + data).split(b"\n")
            for line in lines:
                match line.decode(errors="replace").split():
                    case [name, package, for_library] if "/" not in name:
                        found = await interpreter.provide(package, for_library == "1")
                        (folder / "draft").write_bytes(os.fsencode(found))
                        (folder / "draft").rename(folder / name)
