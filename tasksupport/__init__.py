"""What a task imports: its arguments, its result and its subtasks.

All of it also works under plain `python script.py`, where subtasks run in the same process.
"""

from tasksupport._api import CurrentTask, as_completed, finalize, import_, map, share, spawn
from tasksupport._errors import TaskError
from tasksupport._pickling import CannotTravel
from tasksupport._shared import Shared
from tasksupport._subtasks import Handle

__all__ = [
    "CannotTravel",
    "CurrentTask",
    "Handle",
    "Shared",
    "TaskError",
    "as_completed",
    "finalize",
    "import_",
    "map",
    "share",
    "space",
    "spawn",
]

globals()["import"] = import_


def __getattr__(name: str) -> object:
    """Only a task that uses `space` pays for importing it."""
    if name != "space":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_("tasksupport.space")
