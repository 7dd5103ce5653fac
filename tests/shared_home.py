"""Makes this process act as one of several machines whose home folder is on NFS."""

import errno
import fcntl
import os
import socket
from contextlib import contextmanager

import pytest

from hive.locks import machine_id

_flock = fcntl.flock


def nfs_locks(descriptor, how):
    """The rule in flock(2), under "NFS details"."""
    mode = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
    if (how & fcntl.LOCK_SH and mode == os.O_WRONLY) or (
        how & fcntl.LOCK_EX and mode == os.O_RDONLY
    ):
        raise OSError(errno.EBADF, "Bad file descriptor")
    _flock(descriptor, how)


def unseen_locks(descriptor, how):
    """As on a mount with `nolock`: no other machine's lock is ever in the way."""


def no_locks(descriptor, how):
    raise OSError(errno.ENOLCK, "No locks available")


@contextmanager
def on_machine(name, locks=unseen_locks):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: name)
        patch.setattr(fcntl, "flock", locks)
        machine_id.cache_clear()
        try:
            yield
        finally:
            machine_id.cache_clear()
