"""The private names that stored data refers to, which must stay as they are.

Journals hold pickles, and a pickle names the functions that load it. Subtask ids are hashed from
the names and fields of the arguments' classes, and a parent that runs again must find the same
ids. So none of these may be renamed or moved, and each must go on accepting its old arguments.
"""

LOADERS = (
    "tasksupport._class_copies._class",
    "tasksupport._class_copies._set_class_state",
    "tasksupport._classes.find",
    "tasksupport._functions._cell",
    "tasksupport._functions._function",
    "tasksupport._functions._set_cell_state",
    "tasksupport._functions._set_function_state",
    "tasksupport._objects._code",
    "tasksupport._objects._exception",
    "tasksupport._pickling._fill",
    "tasksupport._pickling.result_of",
    "tasksupport._pool.definition",
    "tasksupport._pool.own_definition",
    "tasksupport._shared._file",
    "tasksupport._shared._item_with_files",
    "tasksupport._shared._shared",
    "tasksupport._shared._with_files",
    "tasksupport._standard_objects._cached_function",
    "tasksupport._standard_objects._forward_reference",
    "tasksupport._standard_objects._generator_method",
    "tasksupport._standard_objects._global_generator",
    "tasksupport._standard_objects._lock",
    "tasksupport._standard_objects._memoryview",
    "tasksupport._standard_objects._property",
    "tasksupport._standard_objects._register",
    "tasksupport._standard_objects._update_attributes",
    "tasksupport._standard_objects.by_name",
    "tasksupport._system_names._by_public_name",
)

PICKLED_BY_NAME = (
    "hive.client.api.chunks.run_chunk",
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
