"""The names with which the rest of Hive makes and reads the values of tasks."""

from tasksupport._blobs import BlobFolder, TooLarge
from tasksupport._errors import TaskError, rebuild_error
from tasksupport._json import to_json
from tasksupport._pickling import CannotTravel, dump, load
from tasksupport._shared import File, ItemWithFiles, Shared, share

__all__ = [
    "BlobFolder",
    "CannotTravel",
    "File",
    "ItemWithFiles",
    "Shared",
    "TaskError",
    "TooLarge",
    "dump",
    "load",
    "rebuild_error",
    "share",
    "to_json",
]
