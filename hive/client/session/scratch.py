"""The folder in which one client keeps its blobs, and its embedded hive's journal."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from hive import settings
from hive.errors import HiveError
from hive.private_folder import PrivateFolder, remove_abandoned


@contextmanager
def scratch_folder() -> Iterator[PrivateFolder]:
    """Also removes those of clients that were killed."""
    parent = settings.folders().cache / "clients"
    try:
        remove_abandoned(parent)
        folder = PrivateFolder(parent)
    except OSError as error:
        raise HiveError(
            f"cannot make a working folder in {parent}: {error.strerror}. "
            "Point HIVE_HOME at a folder that you can write to"
        ) from None
    with closing(folder):
        yield folder
