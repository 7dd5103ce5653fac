"""A Python that has imported the runner's modules, runs no task, and forks new runners.

A fork takes a small part of the time that starting Python does. `hive.drone.processes.forks`
is the drone's side. The two share a socket:

- The server sends READY, unless a fork would differ from a new process. Then it just exits.
- A request has a runner's folder, variables and arguments. Its descriptors come with it: a status
  socket, standard output and error, and the runner's pipes.
- The new runner sends its process id on the status socket, and the server later its exit code.
- If Python would now start differently, as after an install, the server refuses the request by
  closing the status socket.
- When the drone closes the socket, the server waits for its runners to end, and exits.
"""

import _socket  # `socket` is slow to import, and would hide a user's file of that name
import gc
import marshal
import os
import select
import struct
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from ..system.pipes import move_descriptor
from ..system.posix.c_library import c_library
from ..system.runner_mark import MARK
from ..system.runner_process import has_children
from . import internals
from .frames import RunnerDescriptors
from .internals import signal
from .quick_exit import QuickExit
from .start_files import StartFiles

READY = b"ready"
STATUS = struct.Struct("<?i")
"""Whether the runner has ended, and then its exit code, or else its process id."""
REQUEST_BYTES = 64 * 1024
_DESCRIPTORS = 3 + len(RunnerDescriptors._fields)
_THREAD_END_SECONDS = 0.2

assert sys.platform == "linux" or not TYPE_CHECKING


def serve_forks(control: int, packages: str) -> tuple[list[str], QuickExit]:
    """Returns only in a new runner, with the arguments for `serve` and a way to end after that."""
    control = move_descriptor(control)
    inherited = _descriptors() - {0, 1, 2, control}
    import_module(f"{__package__}.serve")
    import_module(f"{__package__}.execution")
    c_library()
    if inherited or internals.broken_hook() or not _can_fork():
        os._exit(0)
    quick_exit = QuickExit()
    gc.freeze()  # or each runner's first collection would copy all the shared pages
    loop = _ForkLoop(control, StartFiles(ignored=packages))
    folder, variables, arguments, (status, stdout, stderr, *ends) = loop.run()
    os.setsid()
    _show_mark(variables[MARK])
    try:
        os.write(status, STATUS.pack(False, os.getpid()))
    except OSError:
        os._exit(0)  # The drone no longer wants this runner.
    for standard, fd in enumerate((os.open(os.devnull, os.O_RDWR), stdout, stderr)):
        os.dup2(fd, standard)
        os.close(fd)
    os.close(status)
    os.environ.update(variables)
    os.chdir(folder)
    return [",".join(map(str, ends)), *arguments], quick_exit


def _descriptors() -> set[int]:
    listed = os.listdir("/proc/self/fd")  # which includes the one that it is read through
    return {int(fd) for fd in listed if os.path.lexists(f"/proc/self/fd/{fd}")}


def _can_fork() -> bool:
    """A `sitecustomize` or a preloaded library may have made what forks would lose, or share."""
    deadline = time.monotonic() + _THREAD_END_SECONDS
    while len(os.listdir("/proc/self/task")) > 1:  # The thread of `broken_hook` is just ending.
        if time.monotonic() > deadline:
            return False
        time.sleep(0.0002)
    with open("/proc/self/maps", "rb") as maps:
        if any(line.split()[1] in (b"rw-s", b"rwxs") for line in maps):
            return False
    if any(signal.getitimer(timer)[0] for timer in range(3)) or has_children():
        return False
    return signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL and _mark_can_be_shown()


def _show_mark(mark: str) -> None:
    """Writes it over the mark that the process started with, which is as long.

    The drone finds a runner's descendants by the mark in /proc/PID/environ. That shows the memory
    of the first environment, which `os.environ` leaves alone.
    """
    import ctypes

    getenv = c_library().getenv
    getenv.restype = ctypes.c_void_p
    ctypes.memmove(getenv(MARK.encode()), mark.encode(), len(os.environ[MARK]))


def _mark_can_be_shown() -> bool:
    mark = os.environ[MARK]
    _show_mark(trial := mark[:-1] + "?")
    with open("/proc/self/environ", "rb") as file:
        shown = f"{MARK}={trial}".encode() in file.read().split(b"\0")
    _show_mark(mark)
    return shown


_Request = tuple[str, dict[str, str], list[str], tuple[int, ...]]


class _ForkLoop:
    """Forks for each request, and reports each runner's end."""

    def __init__(self, control: int, start_files: StartFiles) -> None:
        self._start_files = start_files
        self._control = _socket.socket(fileno=control)
        self._statuses: dict[int, int] = {}
        """The status socket of each runner, by its process id."""
        self._signalled, self._wakeup = os.pipe2(os.O_NONBLOCK)

    def run(self) -> _Request:
        """Returns only in a new runner."""
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._wakeup)
        poller = select.poll()
        poller.register(self._control, select.POLLIN)
        poller.register(self._signalled, select.POLLIN)
        self._control.send(READY)
        is_open = True
        while is_open or self._statuses:
            for fd, _ in poller.poll():
                if fd == self._signalled:
                    self._report_ends()
                elif not (request := self._receive()):
                    poller.unregister(fd)
                    is_open = False
                elif self._fork(request[-1]):
                    return request
        os._exit(0)

    def _receive(self) -> _Request | None:
        room = _socket.CMSG_SPACE(struct.calcsize("i") * _DESCRIPTORS)
        try:
            data, attached, _, _ = self._control.recvmsg(REQUEST_BYTES, room)
        except ConnectionError:
            return None
        if not data:
            return None
        fds = memoryview(attached[0][2] if attached else b"").cast("i")
        folder, variables, arguments = marshal.loads(data)
        return folder, variables, arguments, tuple(fds)

    def _fork(self, fds: tuple[int, ...]) -> bool:
        """True in the new runner. On a failure the drone sees the status socket close."""
        pid = None
        # There are fewer descriptors if there was no room for them.
        if len(fds) == _DESCRIPTORS and not self._start_files.have_changed():
            with suppress(OSError):
                pid = os.fork()
        if pid == 0:
            self._leave()
            return True
        if pid:
            self._statuses[pid], fds = fds[0], fds[1:]
        for fd in fds:
            os.close(fd)
        return False

    def _leave(self) -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        self._control.close()
        for fd in (self._signalled, self._wakeup, *self._statuses.values()):
            os.close(fd)

    def _report_ends(self) -> None:
        os.read(self._signalled, 4096)
        while self._statuses and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            status = self._statuses.pop(ended[0])
            with suppress(OSError):
                os.write(status, STATUS.pack(True, os.waitstatus_to_exitcode(ended[1])))
            os.close(status)
