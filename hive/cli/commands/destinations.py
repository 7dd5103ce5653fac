"""Remembers where a job's files go, for `hive result` and `hive retry`.

This is kept on the user's machine, and not with the job, so that no other machine has a say in
where this one writes.
"""

import os
from contextlib import suppress
from pathlib import Path

from hive import limits, settings
from hive.client.session.files.destination import Destination
from hive.errors import HiveError

_SEPARATOR = b"\0"


def remember(job: str, destination: Destination) -> None:
    """Raises HiveError if it cannot."""
    if destination == Destination():
        return
    paths = destination.out_dir or "", destination.start or "", *destination.allowed
    try:
        _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        draft = _folder() / f".{job}"
        draft.write_bytes(_SEPARATOR.join(map(os.fsencode, paths)))
        draft.replace(_folder() / job)
    except OSError as error:
        raise HiveError(
            f"cannot note in {_folder()} where the job's files go: {error.strerror}"
        ) from None
    _forget_oldest()


def recall(job: str) -> Destination:
    """The default one if the job was given none, or was started on another machine."""
    try:
        out_dir, start, *allowed = map(
            os.fsdecode, (_folder() / job).read_bytes().split(_SEPARATOR)
        )
    except (FileNotFoundError, ValueError):
        return Destination()
    except OSError as error:
        raise HiveError(
            f"cannot read {error.filename}: {error.strerror}. Give --out-dir or --in-place again"
        ) from None
    return Destination(out_dir or None, start or None, frozenset(allowed))


def _folder() -> Path:
    return settings.folders().cache / "destinations"


def _forget_oldest() -> None:
    """Keeps as many as a hive keeps jobs. Another command may be deleting the same ones."""
    with suppress(OSError):
        notes = list(os.scandir(_folder()))
        if len(notes) > limits.JOBS * 1.1:
            for note in sorted(notes, key=lambda note: note.stat().st_mtime)[: -limits.JOBS]:
                os.unlink(note)
