"""Keeps a bulk transfer from filling the network's queues, where heartbeats would wait behind it.

TCP sends more and more until a queue overflows, and some queues hold seconds' worth. So the
receiver allows only as many bytes on their way as it takes in during a round trip and a little
more. Only Linux has the means; elsewhere this does nothing.
"""

import socket
import time

from hive.limits import GIB, KIB
from hive.system.sockets import limit_window, tcp_path

QUEUE_SECONDS = 0.03
"""The delay that transfers may add to a link."""
_LONGEST_ROUND_TRIP = 0.15
"""A longer one is taken to be the work of a queue."""
_SMALLEST_BYTES = 32 * KIB
_FEWEST_SEGMENTS = 4
"""TCP stalls if the window does not hold a few whole segments, which may be 64 KiB each."""


class ReceiveWindow:
    """Fits one socket's TCP window to the rate at which its bytes arrive."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._since = time.monotonic()
        self._count = 0

    def on_received(self, count: int) -> None:
        self._count += count
        now = time.monotonic()
        if now - self._since < QUEUE_SECONDS:
            return
        rate = self._count / (now - self._since)
        self._since, self._count = now, 0
        if path := tcp_path(self._sock):
            segment, round_trip = path
            seconds = 1.5 * min(round_trip, _LONGEST_ROUND_TRIP) + QUEUE_SECONDS
            size = max(int(rate * seconds), _SMALLEST_BYTES, _FEWEST_SEGMENTS * segment)
            limit_window(self._sock, min(size, GIB))
