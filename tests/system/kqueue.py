"""kqueue's EVFILT_VNODE as its manual page describes it, made from Linux's inotify.

Events follow the open file and not its name, merge until read, and end with the descriptor.
"""

import ctypes
import os
import select
import stat
import struct
import types

DELETE, WRITE, EXTEND, ATTRIB, RENAME, REVOKE = 0x1, 0x2, 0x4, 0x8, 0x20, 0x40
_MODIFY, _ATTRIB, _ENTRIES, _MOVE_SELF = 0x2, 0x4, 0x3C0, 0x800
_libc = ctypes.CDLL(None)


class Kqueue:
    def __init__(self, fd=None):
        self._fd = _libc.inotify_init1(os.O_NONBLOCK) if fd is None else fd
        self._watched = {}

    @classmethod
    def fromfd(cls, fd):
        return cls(fd)

    def fileno(self):
        return self._fd

    def close(self):
        os.close(self._fd)

    def control(self, changes, most, timeout=None):
        for change in changes or ():
            path, mask = (
                b"/proc/self/fd/%d" % change.ident,
                _MODIFY | _ATTRIB | _ENTRIES | _MOVE_SELF,
            )
            for fds in self._watched.values():
                fds.pop(change.ident, None)
            fds = self._watched.setdefault(_libc.inotify_add_watch(self._fd, path, mask), {})
            fds[change.ident] = os.fstat(change.ident), change.fflags
        return self._events(most) if most else []

    def _events(self, most):
        notes = {}
        for watch, mask, name in self._read():
            for fd, (opened, wanted) in self._watched.get(watch, {}).items():
                if _is_open(fd, opened):
                    notes[fd] = notes.get(fd, 0) | _notes(fd, mask, name) & wanted
        assert len(notes) <= most
        return [types.SimpleNamespace(ident=fd, fflags=n) for fd, n in notes.items() if n]

    def _read(self):
        try:
            data = os.read(self._fd, 1 << 20)
        except BlockingIOError:
            return
        while data:
            watch, mask, _, length = struct.unpack_from("iIII", data)
            yield watch, mask, data[16 : 16 + length]
            data = data[16 + length :]


def _is_open(fd, opened):
    try:
        return os.path.samestat(os.fstat(fd), opened)
    except OSError:
        return False


def _notes(fd, mask, name):
    status = os.fstat(fd)
    if status.st_nlink == 0:
        return DELETE
    if name:  # A folder hears of its entries' names, and nothing of their content.
        return WRITE if mask & _ENTRIES else 0
    written = mask & _MODIFY and stat.S_ISREG(status.st_mode)
    return WRITE * bool(written) | ATTRIB * bool(mask & _ATTRIB) | RENAME * bool(mask & _MOVE_SELF)


def install(set_attribute):
    """Gives `select` and `os` the names that they have on macOS."""
    notes = "DELETE", "WRITE", "EXTEND", "ATTRIB", "RENAME", "REVOKE"
    names = {f"KQ_NOTE_{name}": globals()[name] for name in notes}
    names |= {"KQ_FILTER_VNODE": -4, "KQ_EV_ADD": 1, "KQ_EV_CLEAR": 0x20}
    for name, value in (names | {"kqueue": Kqueue, "kevent": _kevent}).items():
        set_attribute(select, name, value)
    set_attribute(os, "O_EVTONLY", os.O_RDONLY)


def _kevent(ident, filter, flags, fflags):
    assert (filter, flags) == (-4, 0x21)
    return types.SimpleNamespace(ident=ident, fflags=fflags)
