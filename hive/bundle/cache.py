"""The bundles that a machine keeps unpacked. Any number of drones may share the folder."""

from collections.abc import Collection
from pathlib import Path

from hive.bundle.folder_cache import FolderCache
from hive.errors import HiveError
from hive.limits import GIB

MAX_BUNDLES = 200
MAX_BYTES = 10 * GIB


class BundleCache:
    def __init__(self, folder: Path) -> None:
        self._shelf = FolderCache(folder, MAX_BUNDLES, MAX_BYTES)

    def unpacked(self, digest: str, archive: Path) -> Path:
        """The bundle's folder. No drone removes it until our own `sweep` leaves it out."""
        try:
            with self._shelf.using(digest) as folder:
                if not folder.is_dir():
                    from hive.bundle.unpack import unpack  # tarfile is slow to import

                    unpack(archive, folder)
                return folder
        except OSError as error:
            raise HiveError(f"Cannot keep bundles in {self._shelf.folder}: {error}.") from error

    def sweep(self, keep: Collection[str]) -> None:
        """Bounds the cache. `keep` has the digests that this drone still uses."""
        self._shelf.sweep(keep)

    def close(self) -> None:
        self._shelf.close()
