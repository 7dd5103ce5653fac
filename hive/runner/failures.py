"""What a runner does about a task's uncaught exception."""

import os
import sys
from contextlib import suppress
from typing import NoReturn

from tasksupport._errors import NOTHING, Fault, TaskError, clip, record_error
from tasksupport._pickling import Dumped

from .command.errors import EXIT_ERROR, CommandError
from .parts import RunnerParts


def record_failure(error: BaseException, parts: RunnerParts) -> tuple[Dumped, Fault | None]:
    if isinstance(error, CommandError):
        kind = "exit" if error.name == EXIT_ERROR else "error"
        return NOTHING, (kind, error.name, clip(str(error)), "", error.code)
    return record_error(error, parts.store)


def is_setup_failure(error: BaseException, parts: RunnerParts) -> bool:
    """Whether it may be the doing of this machine's packages or disk, and not of the script."""
    if isinstance(error, CommandError):
        return error.setup
    if error is parts.store.failure:
        return True
    if _came_from_another_task(error):
        return False
    return isinstance(error, ImportError) or _raised_by_importing_a_library(error, parts.code.root)


def _came_from_another_task(error: BaseException) -> bool:
    """Also as `raise error.__cause__` passes it on, or as an Executor's future does."""
    return any(isinstance(each, TaskError) for each in (error, error.__cause__)) or (
        isinstance(error.__context__, TaskError) and error.__context__.type == type(error).__name__
    )


def _raised_by_importing_a_library(error: BaseException, shipped: str) -> bool:
    """The innermost module that was being imported decides."""
    by_library, step = False, error.__traceback__
    while step is not None:
        code, names = step.tb_frame.f_code, step.tb_frame.f_globals
        if code.co_name == "<module>" and code.co_filename == names.get("__file__"):
            is_import = names.get("__name__") != "__main__"
            by_library = is_import and not code.co_filename.startswith(shipped)
        elif code.co_name == "_call_with_frames_removed" and step.tb_next is None:
            by_library = True  # a compiled module, which has no frame of its own
        step = step.tb_next
    return by_library


def call_excepthook(error: BaseException) -> BaseException:
    """Calls a script's own hook. Returns the SystemExit that it raised, or else the same error."""
    if sys.excepthook is not sys.__excepthook__ and not isinstance(error, SystemExit):
        try:
            sys.excepthook(type(error), error, error.__traceback__)
        except SystemExit as exit:
            return exit
        except Exception as failure:
            with suppress(Exception):
                print(f"Error in sys.excepthook: {failure!r}", file=sys.stderr)
    return error


def end_fork(fault: Fault | None) -> NoReturn:
    """A process that the task forked has reached the end of the script too."""
    if fault is not None:
        with suppress(OSError):
            os.write(2, fault[3].encode())
    os._exit(fault[4] if fault else 0)
