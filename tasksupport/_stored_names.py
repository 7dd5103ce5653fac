"""The private names that stored data refers to, which must stay as they are.

Journals hold pickles, and a pickle names the functions that load it. Subtask ids are hashed from
the names and fields of the arguments' classes, and a parent that runs again must find the same
ids. So none of these may be renamed or moved, and each must go on accepting its old arguments.
"""

LOADERS = (
    "tasksupport._classes.find",
    "tasksupport._objects._code",
    "tasksupport._objects._exception",
    "tasksupport._pickling._fill",
    "tasksupport._pickling.result_of",
    "tasksupport._shared._file",
    "tasksupport._shared._shared",
)

PICKLED_BY_NAME = (
    "tasksupport._api.CurrentTask",
    "tasksupport._api.as_completed",
    "tasksupport._api.finalize",
    "tasksupport._api.import_",
    "tasksupport._api.map",
    "tasksupport._api.share",
    "tasksupport._api.spawn",
)

HASHED_INTO_IDS = (
    "tasksupport._shared.File.digest",
    "tasksupport._shared.File.name",
    "tasksupport._shared.Shared._warm",
    "tasksupport._shared.Shared.blobs",
    "tasksupport._shared.Shared.digest",
    "tasksupport._subtasks.Handle._subtask_id",
)
