"""The bundles that a machine keeps unpacked. Any number of drones may share the folder."""

import logging
from collections.abc import Collection
from pathlib import Path

from hive.bundle.storage import seal
from hive.bundle.storage.folder_cache import FolderCache
from hive.bundle.storage.unpack import unpack
from hive.errors import HiveError, JobSetupError, NoRoomForJob, is_disk_full
from hive.limits import GIB
from hive.system.files import remove_tree

log = logging.getLogger("hive")

MAX_BUNDLES = 200
"""Every edit of a script makes a new bundle, so the count needs a bound as well as the size."""
MAX_BYTES = 10 * GIB


class BundleCache:
    """Unpacks each bundle once, and again if its files are found to have changed.

    No drone removes a folder that it has given out until its own `sweep` leaves that digest out.
    """

    def __init__(self, folder: Path) -> None:
        self._cache = FolderCache(folder, MAX_BUNDLES, MAX_BYTES)

    def find(self, digest: str) -> Path | None:
        """The bundle's folder, if it is unpacked and intact."""
        try:
            with self._cache.using(_name(digest)) as entry:
                if seal.is_intact(entry):
                    return entry / seal.FILES
                if entry.exists():
                    log.warning("the unpacked bundle %s has changed, and is made again", entry)
                return None
        except OSError as error:
            raise self._explain(error) from error

    def unpack(self, digest: str, archive: Path) -> Path:
        """Returns the bundle's folder. The caller has checked the archive and its parts."""
        draft = self._cache.draft(_name(digest))
        try:
            with self._cache.using(_name(digest)) as entry:
                unpack(archive, draft / seal.FILES)
                self._cache.publish(entry.name, draft)
                return entry / seal.FILES
        except OSError as error:
            raise self._explain(error) from error
        except HiveError as error:
            if isinstance(cause := error.__cause__, OSError) and is_disk_full(cause):
                raise self._explain(cause) from error
            raise JobSetupError(str(error)) from error
        finally:
            remove_tree(draft)

    def sweep(self, keep: Collection[str], make_room: bool = False) -> None:
        """Bounds the cache. `keep` has the digests that this drone still uses."""
        self._cache.sweep({_name(digest) for digest in keep}, make_room)

    def close(self) -> None:
        self._cache.close()

    def _explain(self, error: OSError) -> HiveError:
        if is_disk_full(error):
            return NoRoomForJob("the job's unpacked files", self._cache.folder)
        return HiveError(f"Cannot keep bundles in {self._cache.folder}: {error}.")


def _name(digest: str) -> str:
    """Hive 0.1.0 may share the folder, and keeps a bundle unsealed under its bare digest."""
    return f"{digest}-sealed"
