"""Gives runners their copies of bundles, reusing those that ended runners have left.

Copying thousands of files takes far longer than checking them, and `--isolate`, a pool, or an edit
of one file all need a new runner with the same files, or nearly the same.
"""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hive.bundle.storage import seal
from hive.limits import GIB, MIB
from hive.runner import workspace
from hive.system.files import is_folder, remove_tree
from tasksupport._blobs import Signature, signature

MAX_SPARES = 16
MAX_SPARE_BYTES = 2 * GIB
SPARE_SECONDS = 600.0
WORTH_KEEPING_FILES = 100
WORTH_KEEPING_BYTES = 16 * MIB
"""A bundle under both is copied in a few milliseconds."""


class _Copy(NamedTuple):
    """A copy of a bundle, as it was before any task saw it."""

    folder: Path
    size: int
    hashes: dict[str, str]
    """As in the bundle's seal."""
    signatures: dict[str, Signature]
    folder_mode: int
    spare_since: float = 0.0


class BundleCopies:
    """The copies that runners have, and the spare ones. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._in_use: dict[Path, _Copy] = {}
        self._spares: list[_Copy] = []

    def make(self, bundle: Path, target: Path) -> None:
        """Makes `target` a writable copy of the unpacked bundle. Raises OSError."""
        with self._lock:
            self._in_use.pop(target, None)
        hashes, size = seal.sealed_hashes(bundle.parent), seal.sealed_bytes(bundle.parent) or 0
        if len(hashes) < WORTH_KEEPING_FILES and size < WORTH_KEEPING_BYTES:
            workspace.copy(str(bundle), str(target))
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        kept = self._reuse(hashes, target)
        target.mkdir(exist_ok=True)
        signatures = {}
        for name, content in sorted(hashes.items()):  # each folder comes before what it holds
            source, path = f"{bundle}/{name}", f"{target}/{name}"
            if content == seal.FOLDER:
                if name not in kept:
                    os.mkdir(path)
                continue
            if (status := kept.get(name)) is None:
                workspace.copy(source, path)
            elif status.st_mtime_ns != (modified := os.lstat(source).st_mtime_ns):
                os.utime(path, ns=(modified, modified))  # a runner tells an original by its time
                status = None
            signatures[name] = signature(status or os.lstat(path))
        with self._lock:
            self._in_use[target] = _Copy(target, size, hashes, signatures, target.lstat().st_mode)

    def release(self, target: Path, spare: Path) -> None:
        """The runner and all its processes have ended. The copy may move to the path `spare`."""
        with self._lock:
            copy = self._in_use.pop(target, None)
        if copy:
            with suppress(OSError):
                target.rename(spare)
                self._tidy(copy._replace(folder=spare, spare_since=time.monotonic()))

    def sweep(self, everything: bool = False) -> None:
        """Removes spare copies, oldest first, down to the bounds."""
        oldest = float("inf") if everything else time.monotonic() - SPARE_SECONDS
        surplus = []
        with self._lock:
            while self._spares and (
                len(self._spares) > MAX_SPARES
                or sum(spare.size for spare in self._spares) > MAX_SPARE_BYTES
                or self._spares[0].spare_since < oldest
            ):
                surplus.append(self._spares.pop(0))
        for spare in surplus:
            remove_tree(spare.folder)

    def _tidy(self, spare: _Copy) -> None:
        """What tasks have written goes at once, as it may be large."""
        try:
            _remove_all_but(spare, spare.hashes)
        except OSError:
            remove_tree(spare.folder)
            return
        with self._lock:
            self._spares.append(spare)
        self.sweep()

    def _reuse(self, hashes: dict[str, str], target: Path) -> dict[str, os.stat_result]:
        """Moves the most alike spare copy to `target`, and returns what is still right in it."""
        with self._lock:
            shared = [len(hashes.items() & spare.hashes.items()) for spare in self._spares]
            if not shared or 2 * max(shared) < len(hashes):
                return {}
            spare = self._spares.pop(shared.index(max(shared)))
        try:
            spare.folder.rename(target)
            return _remove_all_but(spare._replace(folder=target), hashes)
        except OSError:
            for folder in (spare.folder, target):
                remove_tree(folder)
            return {}


def _remove_all_but(copy: _Copy, wanted: dict[str, str]) -> dict[str, os.stat_result]:
    """Leaves the wanted files that nothing has touched, and the wanted folders. Returns those."""
    kept, folders = {}, [""]
    if os.lstat(copy.folder).st_mode != copy.folder_mode:
        raise OSError(f"{copy.folder} has been changed")
    for folder in folders:  # The list grows.
        for entry in os.listdir(f"{copy.folder}/{folder}"):
            name = folder + entry
            status = os.lstat(path := f"{copy.folder}/{name}")
            is_plain_folder = is_folder(status) and status.st_mode == copy.folder_mode
            if wanted.get(name) == seal.FOLDER and is_plain_folder:
                folders.append(f"{name}/")
            elif wanted.get(name) != copy.hashes.get(name) or (
                signature(status) != copy.signatures.get(name)
            ):
                remove_tree(path)
                if os.path.lexists(path):
                    raise OSError(f"{path} cannot be removed")
                continue
            kept[name] = status
    return kept
