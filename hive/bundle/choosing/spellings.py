"""Gives a file one name in a bundle, where the user's disk knows it by several.

On Windows and macOS, `Data/a.txt` in a command and `data/a.txt` in the project are one file. With
both names, the bundle could not be unpacked on such a disk.
"""

import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from hive.system.paths import folded


class Spellings:
    """Where names under `top` differ only in case, it chooses the one that the disk shows."""

    def __init__(self, top: str, names: Iterable[str]) -> None:
        used: defaultdict[str, set[str]] = defaultdict(set)
        for name in names:
            while name and name not in (alike := used[folded(name)]):
                alike.add(name)
                name = name.rpartition("/")[0]
        self._chosen: dict[str, str] = {}
        for key, alike in sorted(used.items()):  # each folder before what it holds
            if len(alike) > 1:
                folder, _, last = min(alike).rpartition("/")
                with suppress(OSError):
                    listed = os.listdir(os.path.join(top, self.of(folder)))
                    found = [each for each in listed if folded(each) == folded(last)]
                    if len(found) == 1:  # or else this disk tells them apart
                        self._chosen[key] = found[0]

    def of(self, name: str) -> str:
        if not self._chosen:
            return name
        parts = name.split("/")
        keys = (folded("/".join(parts[: at + 1])) for at in range(len(parts)))
        return "/".join(map(self._chosen.get, keys, parts))
