"""Bounds how much ships merely because something names it, and says what stays behind."""

import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from hive.bundle.choosing.contents import BundleContents, PlacedPath, name_under
from hive.bundle.snapshot import status_of
from hive.limits import GIB
from hive.sizes import size_text
from hive.system.console import quote_word
from hive.system.paths import is_within

MAX_BYTES = GIB
MAX_FILES = 20_000
"""With MAX_BYTES, all that ships because it is named."""

Entries = Iterable[tuple[PlacedPath, bool]]


class DataAllowance:
    """What one bundle may still take of such files."""

    def __init__(self, contents: BundleContents, withheld: Collection[Path]) -> None:
        self.notices: dict[str, None] = {}
        self._contents = contents
        self._withheld = {os.path.abspath(file) for file in withheld}
        self.left_out = set(self._withheld)
        """No folder or pattern brings these files in."""
        self._bytes_left, self._files_left = MAX_BYTES, MAX_FILES

    def tell(self, notice: str) -> None:
        self.notices[notice] = None

    def add(
        self, name: str, entries: Entries, most: int, one_file: bool = False, advised: str = ""
    ) -> bool:
        """Adds all of them or none. `name` is for the notice, and `advised` for its --dep."""
        most, size, new = min(most, self._bytes_left), 0, []
        for path, is_folder in _readable(entries):
            if path.place in self._contents.files:
                continue
            if not is_folder:
                stays = path.source in (self._withheld if one_file else self.left_out)
                if stays or not (status := status_of(path.source)):
                    continue
                size += status.st_size
            new.append((path, is_folder))
            if size > most or len(new) > self._files_left:
                limit = size_text(most) if size > most else f"{self._files_left:,} files"
                self.tell(
                    f"{shown(name)} stays here, as it is over {limit}. If the tasks need it: "
                    f"{as_dep(advised or name)}. If not, list it in .hiveignore."
                )
                return False
        self._contents.add_entries(new)
        self._bytes_left -= size
        self._files_left -= len(new)
        return True


def _readable(entries: Entries) -> Iterator[tuple[PlacedPath, bool]]:
    """Plain Python could not read the others either."""
    return (entry for entry in entries if os.access(entry[0].source, os.R_OK))


def shown(path: str) -> str:
    here = os.getcwd()
    return name_under(here, path) if is_within(path, here) else os.path.relpath(path)


def as_dep(path: str) -> str:
    """The option that ships it, as the user would type it."""
    return f"--dep {quote_word(shown(path))}"
