"""Linux's means to measure a TCP connection, and to limit its window."""

import socket
import struct
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform == "linux" or not TYPE_CHECKING

_INFO = struct.Struct("=84xI60xI")
"""Of `tcp_info`: the largest segment, and the shortest round trip in microseconds."""


def tcp_path(sock: socket.socket) -> tuple[int, float] | None:
    """The largest segment in bytes, and the shortest round trip in seconds, if they are known."""
    try:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
        segment, microseconds = _INFO.unpack(info)
    except (OSError, struct.error):
        return None
    return segment, microseconds / 1e6


def limit_window(sock: socket.socket, size: int) -> None:
    """Allows the sender only so many bytes on their way."""
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, size)
