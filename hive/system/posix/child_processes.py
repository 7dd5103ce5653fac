"""A child leads a session, and inherits descriptors."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from ..process_tree import ProcessTree

assert sys.platform != "win32" or not TYPE_CHECKING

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
