"""The system's own lock on an open file. `hive/locks.py` builds on it.

`lock` raises BlockingIOError if somebody else has the lock, and an OSError with ENOLCK, ENOSYS or
EOPNOTSUPP on a file system that has no locks.
"""

import sys

if sys.platform == "win32":
    from .windows.locks import SQLITE_WITHOUT_LOCKS, lock, lock_folder, unlock
else:
    from .posix.locks import SQLITE_WITHOUT_LOCKS, lock, lock_folder, unlock

__all__ = ["SQLITE_WITHOUT_LOCKS", "lock", "lock_folder", "unlock"]
