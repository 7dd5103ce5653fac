"""Processes' times from /proc, and input from terminals, X displays and logind."""

import os
import subprocess
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from ..readings import ProcessTimes
from .process_list import FLAGS, PARENT, STARTED, TERMINAL, TIMES, all_processes, stats_of
from .x_display import XDisplay

assert sys.platform != "win32" or not TYPE_CHECKING

_KERNEL_THREAD = 0x200000
"""PF_KTHREAD. Such threads do much of their work for tasks, as when they write files to disk."""
_PSEUDO_TERMINALS = 136
_CONSOLES = 4
"""Major device numbers."""
_CONSOLE_DISPLAYS = (":0", ":1")
_SEAT = "/run/systemd/seats/seat0"
_LOGINCTL_SECONDS = 2


def read_processes() -> dict[int, ProcessTimes]:
    found, ticks = {}, os.sysconf("SC_CLK_TCK")
    for pid, stat in stats_of(all_processes()).items():
        if not int(stat[FLAGS]) & _KERNEL_THREAD:
            user, system, children_user, children_system = map(int, stat[TIMES])
            found[pid] = ProcessTimes(
                parent=int(stat[PARENT]),
                name=stat[0].decode(errors="replace"),
                started=int(stat[STARTED]),
                own=(user + system) / ticks,
                children=(children_user + children_system) / ticks,
                terminal=int(stat[TERMINAL]) & 0xFFFFFFFF,
            )
    return found


class LinuxInputClock:
    """Implements `InputClock`."""

    def __init__(self) -> None:
        own = os.environ.get("DISPLAY", "")
        names = [own] if own.startswith(":") else _CONSOLE_DISPLAYS  # ssh's is another machine's
        self._displays = [XDisplay(name) for name in names]

    def read(self, terminals: Collection[int]) -> dict[str, float]:
        found = {f"display {each.name}": each.seconds_since_input() for each in self._displays}
        if all(seconds is None for seconds in found.values()) or "WAYLAND_DISPLAY" in os.environ:
            found["the desktop session"] = _seconds_by_logind()
        found["terminals"] = min(_seconds_by_terminals(terminals), default=None)
        return {source: seconds for source, seconds in found.items() if seconds is not None}


new_input_clock = LinuxInputClock


def _seconds_by_terminals(terminals: Collection[int]) -> list[float]:
    """Reading from a terminal sets its access time, to within eight seconds."""
    found = []
    for device in terminals:
        folder = {_PSEUDO_TERMINALS: "/dev/pts/", _CONSOLES: "/dev/tty"}.get(os.major(device))
        with suppress(OSError):
            if folder and (status := os.stat(f"{folder}{os.minor(device)}")).st_rdev == device:
                found.append(time.time() - status.st_atime)
    return [max(0.0, seconds) for seconds in found if seconds > -1]  # or the clock was set back


def _seconds_by_logind() -> float | None:
    """A desktop that never reports to logind counts there as always active, with no time given."""
    if not os.path.exists(_SEAT):
        return None
    name = _loginctl("show-seat", "seat0").get("ActiveSession")
    session = _loginctl("show-session", name) if name else {}
    since = int(session.get("IdleSinceHint") or 0) / 1e6
    if since and session.get("Class") == "user" and session.get("Type") in ("wayland", "x11"):
        return max(0.0, time.time() - since) if session.get("IdleHint") == "yes" else 0.0
    return None


def _loginctl(*words: str) -> dict[str, str]:
    try:
        done = subprocess.run(["loginctl", *words], capture_output=True, timeout=_LOGINCTL_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return {}
    lines = done.stdout.decode(errors="replace").splitlines()
    return {name: value for name, _, value in (line.partition("=") for line in lines)}
