"""Finds open files in /proc."""

import os
import stat
from collections.abc import Collection
from contextlib import suppress


def being_written(paths: Collection[str], pids: Collection[int]) -> set[str]:
    real_paths = {os.path.realpath(path): path for path in paths}
    found = set()
    for folder in (f"/proc/{pid}/fd/" for pid in pids):
        with suppress(OSError):
            for link in map(folder.__add__, os.listdir(folder)):
                with suppress(OSError):
                    # The mode of the link itself says how the file was opened.
                    path = real_paths.get(os.readlink(link))
                    if path and os.lstat(link).st_mode & stat.S_IWUSR:
                        found.add(path)
    return found
