"""Tells whether a folder still holds what was put there.

A sealed folder has its content in `files`, and beside that a `seal` that lists every file with its
hash. Hashing gigabytes for each runner would be too slow, so each machine also leaves a note of how
the files looked when it last hashed them. The note holds until a file changes, the machine restarts
(a power cut can empty a file and keep its size and times), or a day passes.

Files that are added later do not count, because some packages write beside their own code.
"""

import hashlib
import json
import os
import shutil
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from hive.locks import machine_id
from hive.system.machine import boot_id
from tasksupport._blobs import signature

FILES = "files"
FOLDER = "folder"
"""What a seal has for a folder, in place of a hash."""
TRUST_SECONDS = 86400.0
"""A disk can decay without changing a file's times, so hashing is repeated after this long."""
_SEAL = "seal"
_BYTECODE = "__pycache__"


def seal(folder: Path) -> None:
    """Records what is in `folder / FILES` now."""
    root = str(folder / FILES)
    names = list(_names(root))
    size = sum(os.lstat(f"{root}/{name}").st_size for name in names)
    hashes = {name: _describe(f"{root}/{name}") for name in names}
    text = f"{size}\n{json.dumps(hashes)}".encode()
    (folder / _SEAL).write_bytes(text)
    _note(folder).write_text(f"{boot_id()} {_fingerprint(root, hashes, text)}")


def is_intact(folder: Path) -> bool:
    """False also for a folder that is missing, or was never sealed."""
    root = str(folder / FILES)
    try:
        text = (folder / _SEAL).read_bytes()
        hashes = json.loads(text.partition(b"\n")[2])
        if not (isinstance(hashes, dict) and hashes):
            return False
        fingerprint = _fingerprint(root, hashes, text)
        boot, noted, age = _read_note(folder)
        if (boot, noted) == (boot_id(), fingerprint) and abs(age) < TRUST_SECONDS:
            return True
        if any(_describe(f"{root}/{name}") != expected for name, expected in hashes.items()):
            return False
    except (OSError, ValueError):
        return False
    if boot != boot_id():
        _remove_bytecode(root)
    with suppress(OSError):  # without the note, the next call only takes longer
        _note(folder).write_text(f"{boot_id()} {fingerprint}")
    return True


def is_broken(folder: Path) -> bool:
    """Whether it has a seal, and no longer matches it."""
    return (folder / _SEAL).exists() and not is_intact(folder)


def sealed_bytes(folder: Path) -> int | None:
    with suppress(OSError, ValueError), (folder / _SEAL).open("rb") as file:
        return int(file.readline(20))
    return None


def sealed_hashes(folder: Path) -> dict[str, str]:
    """What describes each file and folder, by its name. Empty if there is no sound seal."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _SEAL).read_bytes().partition(b"\n")[2]))
    return {}


def _note(folder: Path) -> Path:
    return folder / f"checked-by-{machine_id()}"


def _read_note(folder: Path) -> tuple[str, str, float]:
    """The boot and the fingerprint of this machine's last hashing, and the seconds since then."""
    with suppress(OSError, ValueError):
        boot, fingerprint = _note(folder).read_text().split()
        return boot, fingerprint, time.time() - _note(folder).stat().st_mtime
    return "", "", 0.0


def _names(root: str) -> Iterator[str]:
    for parent, folders, files in os.walk(root):
        folders[:] = [name for name in folders if name != _BYTECODE]
        for name in (*folders, *files):
            yield f"{parent}/{name}"[len(root) + 1 :]


def _describe(path: str) -> str:
    mode = os.lstat(path).st_mode
    if stat.S_ISLNK(mode):
        return f"link to {os.readlink(path)}"
    if not stat.S_ISREG(mode):
        return FOLDER if stat.S_ISDIR(mode) else "special"
    with open(path, "rb", buffering=0) as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"program {digest}" if mode & stat.S_IXUSR else digest


def _fingerprint(root: str, names: Iterable[str], seal_text: bytes) -> str:
    """Changes whenever one of the files is written to. It reads none of them."""
    summary = hashlib.sha256(seal_text)
    for name in names:
        status = os.lstat(f"{root}/{name}")
        if not stat.S_ISDIR(status.st_mode):
            summary.update(b"%d %d %d %d," % signature(status))
    return summary.hexdigest()


def _remove_bytecode(root: str) -> None:
    """Python wrote it after the sealing, so it cannot be checked. Python will write it again."""
    for parent, folders, _ in os.walk(root):
        if _BYTECODE in folders:
            folders.remove(_BYTECODE)
            shutil.rmtree(f"{parent}/{_BYTECODE}", ignore_errors=True)
