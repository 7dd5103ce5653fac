"""Items that an argument describes by itself: a range of numbers, or the files that match."""

import glob
import os
import re
from pathlib import Path

from hive.errors import InputError
from hive.limits import JOB_ITEMS

MAX_FILES = 1_000_000
"""The names are held in memory to be sorted."""
_NUMBER = r"\s*([-+]?\d+(?:_\d+)*)\s*"
_LARGEST = 2**63 - 1
"""Numbers travel as signed 64-bit integers."""


def parse_range(text: str) -> range:
    """`B` is 0 to B - 1, and `A:B` is A to B - 1."""
    found = len(text) < 100 and re.fullmatch(f"(?:{_NUMBER}:)?{_NUMBER}", text)
    if not found:
        raise InputError(
            f"Cannot read the range {text!r}. Give whole numbers: 100 for 0 to 99, "
            "or 5:10 for 5 to 9."
        )
    start, stop = int(found[1] or 0), int(found[2])
    if stop < start:
        raise InputError(f"The range {text} ends before it starts. Did you mean {stop}:{start}?")
    if stop - start > JOB_ITEMS:
        raise InputError(
            f"The range {text} has {stop - start:,} items, and a job takes at most {JOB_ITEMS:,}. "
            "Let each task work on a block of numbers."
        )
    if max(-start, stop) > _LARGEST:
        raise InputError(
            f"The range {text} goes beyond ±{_LARGEST:,}. Add the offset in the script instead."
        )
    return range(start, stop)


def read_files(pattern: str) -> list[Path]:
    """The files that match, sorted. `**` matches any depth of folders."""
    expanded = os.path.expanduser(pattern)
    files = [expanded] if os.path.isfile(expanded) else _matches(expanded)
    if not files and os.path.isdir(expanded):
        inside = os.path.join(pattern, "*")
        raise InputError(f"{pattern} is a folder. For the files in it, give '{inside}' in quotes.")
    if not files and any(map(os.path.isdir, glob.iglob(expanded, recursive=True))):
        raise InputError(
            f"{pattern} matches only folders. To run once for each, give their names to --lines, "
            "one on a line. A folder that the command names is sent with its item."
        )
    if not files:
        where = "" if os.path.isabs(expanded) else f" in {os.getcwd()}"
        raise InputError(f"No file matches {pattern}{where}. Check the pattern.")
    for file in files:
        if not os.access(file, os.R_OK):
            raise InputError(f"Cannot read {file}. Check its permissions, or narrow the pattern.")
    return sorted(set(map(Path, files)))


def _matches(pattern: str) -> list[str]:
    files = []
    for name in filter(os.path.isfile, glob.iglob(pattern, recursive=True)):
        files.append(name)
        if len(files) > MAX_FILES:
            raise InputError(f"Over {MAX_FILES:,} files match {pattern}. Narrow the pattern.")
    return files
