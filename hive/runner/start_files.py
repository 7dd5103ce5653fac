"""Tells whether a Python that started now would differ from this one, for a fork server."""

import os
import site
import sys
import time
from contextlib import suppress

TRUSTED_SECONDS = 1.0
"""The files are looked at no more often than this, so that a burst of forks does not pay for it."""
START_SECONDS = 3.0
"""A file that changed this shortly before the first look may have changed after Python read it."""

_Stamp = tuple[int, int, float] | None


class StartFiles:
    """The files and folders that Python read as it started, and how they were then."""

    def __init__(self, ignored: str) -> None:
        folders = {*sys.path, site.getusersitepackages()} - {ignored}
        paths = {sys.executable, "/etc/localtime", *folders}
        for folder in folders:
            with suppress(OSError):
                paths.update(f"{folder}/{n}" for n in os.listdir(folder) if n.endswith(".pth"))
        for name in ("sitecustomize", "usercustomize"):
            paths.add(getattr(sys.modules.get(name), "__file__", None) or sys.executable)
        self._stamps = {path: _stamp(path) for path in paths}
        now = time.time()
        changes = (stamp[2] for stamp in self._stamps.values() if stamp)
        self._is_doubtful = any(abs(now - changed) < START_SECONDS for changed in changes)
        self._looked_at = time.monotonic()

    def have_changed(self) -> bool:
        if time.monotonic() - self._looked_at < TRUSTED_SECONDS:
            return False
        if self._is_doubtful or any(_stamp(path) != old for path, old in self._stamps.items()):
            return True
        self._looked_at = time.monotonic()
        return False


def _stamp(path: str) -> _Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime
