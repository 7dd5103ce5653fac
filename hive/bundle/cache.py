"""The bundles that a machine keeps unpacked. Any number of drones may share the folder."""

from collections.abc import Collection
from pathlib import Path

from hive.bundle.folder_cache import FolderCache
from hive.errors import HiveError
from hive.limits import GIB

MAX_BUNDLES = 200
"""Every edit of a script makes a new bundle, so the count needs a bound as well as the size."""
MAX_BYTES = 10 * GIB


class BundleCache:
    """Unpacks each bundle once, into a folder named by its digest."""

    def __init__(self, folder: Path) -> None:
        self._cache = FolderCache(folder, MAX_BUNDLES, MAX_BYTES)

    def unpacked(self, digest: str, archive: Path) -> Path:
        """The bundle's folder. No drone removes it until our own `sweep` leaves it out."""
        try:
            with self._cache.using(digest) as folder:
                if not folder.is_dir():
                    from hive.bundle.unpack import unpack  # tarfile is slow to import

                    unpack(archive, folder)
                return folder
        except OSError as error:
            raise HiveError(f"Cannot keep bundles in {self._cache.folder}: {error}.") from error

    def sweep(self, keep: Collection[str]) -> None:
        """Bounds the cache. `keep` has the digests that this drone still uses."""
        self._cache.sweep(keep)

    def close(self) -> None:
        self._cache.close()
