"""Finds a runner's descendants by their session, their parents and an inherited variable."""

import os
import signal
import sys
import time
from collections.abc import Iterable, Set
from contextlib import suppress
from typing import TYPE_CHECKING

if sys.platform == "linux":
    from ..linux.process_list import all_processes, parent_and_marking
else:
    from ..macos.process_list import all_processes, parent_and_marking

assert sys.platform != "win32" or not TYPE_CHECKING

_PASSES = 10
"""A process may fork while it is being signalled, so the search is repeated."""
_STRANGER_SECONDS = 2.0
"""No process id is used again so soon."""


class SessionTree:
    """Implements `ProcessTree` for a runner that leads a session."""

    def __init__(self, mark: str, older: Set[int]) -> None:
        """The `older` processes were there before the runner, so they need no looking at."""
        self._mark = mark
        self._older = older
        self._leader: int | None = None
        self._strangers: tuple[float, Set[int]] = 0.0, frozenset()
        """When `pids` last looked, and the processes that were not the runner's."""
        self._ended = False

    def adopt(self, pid: int) -> None:
        self._leader = pid

    def pids(self) -> Set[int]:
        """It may be asked many times a second, and then looks at each stranger only once."""
        now, present = time.monotonic(), all_processes()
        self._older = self._older & present  # The id of one that has ended may be used again.
        listed_at, strangers = self._strangers
        known = strangers if now - listed_at < _STRANGER_SECONDS else frozenset()
        found = self._search(self._first_sessions(), known)
        self._strangers = now, present - found
        return found

    def ask_to_stop(self) -> None:
        _signal_each(self.pids(), signal.SIGTERM)

    def suspend(self) -> None:
        self._signal_all(signal.SIGSTOP)

    def resume(self) -> None:
        _signal_each(self.pids(), signal.SIGCONT)

    def freeze(self) -> None:
        """Killing the runner here would cut the line of parents that `kill` follows."""
        if self._leader is not None and not self._ended:
            signal_group(self._leader, signal.SIGSTOP)

    def kill(self) -> None:
        try:
            self._signal_all(signal.SIGKILL)
        finally:
            if self._leader is not None and not self._ended:
                signal_group(self._leader, signal.SIGKILL)
            self._ended = True

    def _first_sessions(self) -> set[int]:
        return set() if self._leader is None else {self._leader}

    def _signal_all(self, number: int) -> None:
        done: set[int] = set()
        sessions = self._first_sessions()
        for _ in range(_PASSES):
            if not (found := self._search(sessions, done)):
                break
            _signal_each(found, number)
            done |= found

    def _search(self, sessions: set[int], known: Set[int]) -> set[int]:
        """Takes whole sessions: a runner starts its own, so they hold only its descendants."""
        others: dict[int, tuple[int, int]] = {}
        for pid in () if self._ended else all_processes() - self._older - known - {os.getpid()}:
            with suppress(OSError):
                parent, is_marked = parent_and_marking(pid, self._mark)
                others[pid] = parent, os.getsid(pid)
                if is_marked:
                    sessions.add(others[pid][1])
        found: set[int] = set()
        while related := [
            p for p, (parent, sid) in others.items() if parent in found or sid in sessions
        ]:
            found.update(related)
            sessions.update(others.pop(pid)[1] for pid in related)
        return found


def new_tree(mark: str) -> SessionTree:
    return SessionTree(mark, all_processes())


def kill_marked(mark: str) -> None:
    SessionTree(mark, frozenset()).kill()


def signal_group(leader: int, number: int = signal.SIGKILL) -> None:
    # macOS refuses with EPERM when only zombies are left in the group.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


def _signal_each(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exit code {code}"
    with suppress(ValueError):
        return f"signal {signal.Signals(-code).name}"
    return f"signal {-code}"


def exit_status(code: int) -> int:
    return 128 - code if code < 0 else code
