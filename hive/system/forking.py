"""What a drone needs in order to use a fork server. Only Linux has one.

Windows has no fork, and on macOS the system's libraries are not safe to use after one.
"""

import sys

CAN_FORK = sys.platform == "linux"

if sys.platform == "linux":
    from .linux.forking import kill_group, send_descriptors, socket_pair, start_server
else:
    import socket
    from typing import Any

    def _refuse(*_: object) -> Any:
        raise OSError("this system has no fork server")

    def socket_pair() -> tuple[socket.socket, socket.socket]:
        return _refuse(), _refuse()

    kill_group = send_descriptors = start_server = _refuse

__all__ = ["CAN_FORK", "kill_group", "send_descriptors", "socket_pair", "start_server"]
