"""File locks, and the name by which this machine marks what is its own in a shared folder.

The system drops the locks of a process that dies. But on NFS a lock reaches other machines only if
it is on a plain file, and only if the mount allows that. So a free lock proves that its owner is
gone only on the owner's machine, and everything that uses one has a second rule for other machines.
"""

import errno
import hashlib
import os
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path

from hive.system import files, locks

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class FileLock:
    """A lock that is held until `release`, or the end of its `with` block."""

    def __init__(self, path: Path, descriptor: int, enforced: bool) -> None:
        self.enforced = enforced
        """False on a file system that has no locks, where everybody gets every lock."""
        self._path = path
        self._descriptor = descriptor
        self._delete_on_release = False

    @classmethod
    def take(cls, path: Path, shared: bool = False, wait: bool = False) -> "FileLock | None":
        """Makes the file if need be. Returns None if somebody else has the lock."""
        while True:
            # NFS wants it open for reading to share the lock, and for writing to have it alone.
            descriptor = files.patiently(lambda: os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
            try:
                locks.lock(descriptor, shared, wait)
                # Its last holder may have deleted the file, and then the lock protects nothing.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), path.stat()):
                        return cls(path, descriptor, enforced=True)
            except OSError as error:
                if error.errno in _NO_LOCKS:
                    return cls(path, descriptor, enforced=False)
                if error.errno != errno.ESTALE:  # NFS's word for a deleted file
                    os.close(descriptor)
                    if isinstance(error, BlockingIOError):
                        return None
                    raise
            os.close(descriptor)

    def delete(self) -> None:
        """Deletes the lock's file. Windows allows that only once nobody has it open."""
        try:
            self._path.unlink(missing_ok=True)
        except PermissionError:
            self._delete_on_release = files.OPEN_FILES_STAY

    def release(self) -> None:
        with suppress(OSError):  # closing is not enough if this process has forked
            locks.unlock(self._descriptor)
        os.close(self._descriptor)
        if self._delete_on_release:
            with suppress(OSError):  # another process has opened it, and may have the lock
                self._path.unlink()

    def __enter__(self) -> "FileLock":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


@cache
def machine_id() -> str:
    """Twelve hex digits. Cloned machines may share a host name or a system id, but seldom both."""
    parts = socket.gethostname().encode(errors="replace")
    with suppress(OSError):
        parts += Path("/etc/machine-id").read_bytes()
    return hashlib.sha256(parts).hexdigest()[:12]
