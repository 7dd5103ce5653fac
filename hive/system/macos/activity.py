"""Processes' times from psutil, and input from the HIDIdleTime that `ioreg` shows."""

import re
import subprocess
from collections.abc import Collection

from ..by_psutil.activity import read_processes as read_processes

_IOREG = ("/usr/sbin/ioreg", "-r", "-c", "IOHIDSystem", "-d", "1")
_IOREG_SECONDS = 2


class MacInputClock:
    """Implements `InputClock`."""

    def read(self, terminals: Collection[int]) -> dict[str, float]:
        try:
            done = subprocess.run(_IOREG, capture_output=True, timeout=_IOREG_SECONDS)
        except (OSError, subprocess.TimeoutExpired):
            return {}
        nanoseconds = re.findall(rb'"HIDIdleTime" = (\d+)', done.stdout)
        return {"the keyboard and mouse": min(map(int, nanoseconds)) / 1e9} if nanoseconds else {}


new_input_clock = MacInputClock
