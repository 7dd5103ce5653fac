"""What a runner keeps about a task while it runs."""

from functools import cached_property
from typing import TYPE_CHECKING

from tasksupport._task import RunningTask

from .protocol import ProgressMade, Run

if TYPE_CHECKING:
    from .checkpoints.task_checkpoints import TaskCheckpoints
    from .host import RunnerHost
    from .process_state import ProcessState
    from .script_exit import ExitCall


class RunnerTask(RunningTask):
    """A task in a runner. Defaults are class attributes, so that a task is cheap to make."""

    host: "RunnerHost"
    serial = 0
    run: Run
    """The order that brought it."""
    started: float
    """On the clock of `time.perf_counter`."""
    workspace_level = 0
    """Which copy of the bundle it works in: see `ShippedCode.workspace`."""
    first_input_folder = 0
    """Those of `RunnerStore.input_folders` before it belong to the parents below it."""
    checkpoints: "TaskCheckpoints | None" = None
    waiting_threads = 0
    slot_freed = False
    progress_due = 0.0
    """The time from which another report of progress may be sent."""
    unsent_progress: ProgressMade | None = None
    modules_before = 0
    """The size of `sys.modules` when it began. Later entries are its own imports."""
    seeded_by_import = False
    """A shipped module seeded or drew random numbers while this task imported it."""
    setup_failed = False
    """See `Done.setup`."""
    script_folder: str
    import_path: list[str]
    suspended_state: "tuple[ProcessState, list[str]]"
    """Its process state and its `sys.path`, while a subtask runs on its stack."""
    exit_calls: "list[ExitCall]"

    @cached_property
    def saved_paths(self) -> dict[str, str]:
        """The digest of each file that it gave to `CurrentTask.save`."""
        return {}
