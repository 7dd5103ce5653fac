"""The folder in which one client keeps its blobs, and its embedded hive's journal."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hive import settings
from hive.errors import HiveError


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """It stays locked while in use, so the next client can clear up after one that was killed."""
    parent = settings.folders().cache / "clients"
    try:
        parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with _locked(parent, wait=True):
            for other in parent.iterdir():
                with suppress(OSError), _locked(other, wait=False):
                    shutil.rmtree(other)
            folder = Path(tempfile.mkdtemp(dir=parent))
            lock = os.open(folder, os.O_RDONLY)
            fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError as error:
        raise HiveError(
            f"cannot make a working folder in {parent}: {error.strerror}. "
            "Point HIVE_HOME at a folder that you can write to"
        ) from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(lock)


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    lock = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        fcntl.flock(lock, fcntl.LOCK_UN)  # closing is not enough if another thread has forked
        os.close(lock)
