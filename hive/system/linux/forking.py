"""Starts a fork server, and passes descriptors to it."""

import socket
import subprocess
import sys
from array import array
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from ..posix import process_tree

assert sys.platform == "linux" or not TYPE_CHECKING

kill_group = process_tree.signal_group


async def start_server(
    command: list[str], control: int, env: dict[str, str], folder: Path
) -> trio.Process:
    # Python sets up its streams by the kind of file that they are, and a runner's are pipes.
    return await trio.lowlevel.open_process(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        pass_fds=[control],
        env=env,
        cwd=folder,
        start_new_session=True,
    )


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """The drone's end, which does not block, and the server's."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    ours.setblocking(False)
    return ours, theirs


def send_descriptors(control: socket.socket, message: bytes, fds: list[int]) -> None:
    attached = socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", fds)
    control.sendmsg([message], [attached], socket.MSG_NOSIGNAL)
