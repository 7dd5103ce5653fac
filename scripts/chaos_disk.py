"""The disk of one node of scripts/chaos.py, which can be filled and have its files damaged."""

import os
import random
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

DISK_BYTES = 2**31
"""Only a bound: a tmpfs takes as much memory as its files do."""
_MARGIN_BYTES = 2**22
"""A tmpfs cannot shrink below its content, which may grow while it is being shrunk."""


class Disk:
    """A folder, on a tmpfs of its own if this user may mount one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir()
        command = ["mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "tmpfs", folder]
        self.can_fill = subprocess.run(command, capture_output=True).returncode == 0
        self._filler = folder / "filler"

    def close(self) -> None:
        if self.can_fill:
            subprocess.run(["umount", "--lazy", self.folder], check=True)

    def fill(self) -> None:
        """Shrinks the disk to about what is on it, and takes the rest."""
        for tries_left in reversed(range(10)):
            size = shutil.disk_usage(self.folder).used + _MARGIN_BYTES
            if self._resize(size, check=not tries_left):
                break
        with self._filler.open("ab", buffering=0) as file, suppress(OSError):
            for _ in range(size // 4096):
                file.write(bytes(4096))

    def make_room(self) -> None:
        self._filler.unlink()
        self._resize(DISK_BYTES, check=True)

    def damage(self, dice: random.Random) -> int:
        """Flips a bit in, empties or deletes most blobs and unpacked scripts. Returns how many."""
        patterns = (
            "data/*/blobs/[0-9a-f]*",
            "cache/blobs/[0-9a-f]*",
            "cache/bundles/[0-9a-f]*/files/*.py",
        )
        damaged = 0
        for file in sorted(file for pattern in patterns for file in self.folder.glob(pattern)):
            if harm := dice.choice((_flip_a_bit, _empty, _delete, None)):
                with suppress(FileNotFoundError):  # the node has just deleted it
                    file.chmod(0o644)
                    harm(file, dice)
                    damaged += 1
        return damaged

    def _resize(self, size: int, check: bool) -> bool:
        command = ["mount", "-o", f"remount,size={size}", self.folder]
        return subprocess.run(command, capture_output=True, check=check).returncode == 0


def _flip_a_bit(path: Path, dice: random.Random) -> None:
    with path.open("r+b") as file:
        place = dice.randrange(os.fstat(file.fileno()).st_size or 1)
        os.pwrite(file.fileno(), bytes([sum(os.pread(file.fileno(), 1, place)) ^ 1]), place)


def _empty(path: Path, dice: random.Random) -> None:
    os.truncate(path, 0)


def _delete(path: Path, dice: random.Random) -> None:
    path.unlink()
