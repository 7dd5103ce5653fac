"""Finds names on this machine's disk for the files that tasks wrote on other systems."""

import os
from itertools import count
from pathlib import Path
from typing import NamedTuple

from hive.client.session.files.content import with_mark
from hive.client.session.files.saved_files import SavedFiles
from hive.system.paths import HAS_BACKSLASHES, folded, split_drive, why_forbidden


class LocalName(NamedTuple):
    """A POSIX path that this machine can have."""

    name: str
    problem: str
    """Why it is not the name that was wanted. Empty if it is."""


def local_name(folder: Path, wanted: str, files: SavedFiles) -> LocalName:
    """No two names of one job lead to the same file or folder, even if the disk ignores case."""
    drive, wanted = split_drive(wanted) if HAS_BACKSLASHES else ("", wanted)
    parent, parts, problem = drive or str(folder), [], ""
    for part in wanted.split("/"):
        if part not in ("", ".", ".."):
            part, trouble = files.local_name(parent, part) or _choose(parent, part, files)
            problem = problem or trouble
        parts.append(part)
        parent = os.path.normpath(os.path.join(parent, part))
    return LocalName(drive + "/".join(parts), problem)


def _choose(parent: str, wanted: str, files: SavedFiles) -> LocalName:
    problem = why_forbidden(wanted)
    name = allowed = _escaped(wanted) if problem else wanted
    for number in count(2):
        alike = files.local_names_like(parent, folded(name))
        if not (other := next((each for each in alike if _are_one(parent, name, each)), None)):
            break
        problem = problem or f"this disk does not tell {wanted!r} from {other!r}"
        name = with_mark(Path(allowed), f"case{number}").name
    files.note_local_name(parent, wanted, folded(name), name, problem)
    return LocalName(name, problem)


def _are_one(parent: str, first: str, second: str) -> bool:
    try:
        return os.path.samefile(os.path.join(parent, first), os.path.join(parent, second))
    except (OSError, ValueError):
        return False


def _escaped(name: str) -> str:
    """As in a URL, `a:b` becomes `a%3Ab`."""
    name = "".join(_percent(each) if why_forbidden(f"a{each}a") else each for each in name)
    if why_forbidden(f"a{name}"):
        name = name[:-1] + _percent(name[-1])
    return _percent(name[0]) + name[1:] if why_forbidden(name) else name


def _percent(character: str) -> str:
    is_byte = "\udc80" <= character <= "\udcff"
    data = character.encode(errors="surrogateescape" if is_byte else "surrogatepass")
    return "".join(f"%{byte:02X}" for byte in data)
