"""What differs between the systems' sockets."""

import os
import socket
import sys

if sys.platform == "linux":
    from .linux.sockets import limit_window, tcp_path
else:

    def tcp_path(sock: socket.socket) -> tuple[int, float] | None:
        return None

    def limit_window(sock: socket.socket, size: int) -> None:
        pass


BINDS_TO_BROADCAST = sys.platform == "linux"
"""Whether a socket that is bound to a subnet's broadcast address hears that subnet alone."""
BROADCASTS_ON_LOOPBACK = sys.platform == "linux"
"""Whether a broadcast on loopback can be relied on. macOS has none."""


def share_udp_port(sock: socket.socket) -> None:
    """Lets other processes bind the port too. Each of them gets every broadcast."""
    if sys.platform == "darwin":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    else:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def socket_error_text(number: int) -> str:
    if sys.platform == "win32" and number >= 10_000:  # the C library has no words for Winsock's
        import ctypes

        return ctypes.FormatError(number).rstrip(".")
    return os.strerror(number)


__all__ = ["limit_window", "tcp_path"]
