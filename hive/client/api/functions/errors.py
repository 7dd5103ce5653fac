"""Makes a call's failure the exception that code written for a process pool expects."""

from concurrent.futures.process import BrokenProcessPool

from tasksupport import CannotTravel, TaskError

_MISSING_MODULE = (
    "A drone lacks that module. Use pip or uv to install its package in this program's "
    "environment and open a new pool; with packages='drone', install it on the drones. "
    "To ship a module that is in no package, give its path in deps=[...]."
)


class CallCrashed(TaskError, BrokenProcessPool):
    """The process that ran a call died. Unlike a process pool, the Executor can still be used."""


class CannotLoadResult(CannotTravel, BrokenProcessPool):
    """A call returned a value that cannot be unpickled in this process."""


def as_pool_error(error: BaseException) -> BaseException:
    """`error` is a TaskError, or else was raised while a result was being loaded."""
    if not isinstance(error, TaskError):
        reason = str(error) if isinstance(error, CannotTravel) else f"Loading it raised {error!r}."
        unloadable = CannotLoadResult(f"A call's result was lost. {reason}")
        unloadable.__cause__ = error
        return unloadable
    if error.kind == "crash":
        return CallCrashed(error.type, error.message, error.traceback, error.kind, error.code)
    if (original := error.__cause__) is None:
        return error
    # The function's own exception is raised, with the remote traceback as its cause.
    error.__cause__, error.__suppress_context__ = None, True
    original.__cause__ = error
    if isinstance(original, ModuleNotFoundError):
        original.add_note(_MISSING_MODULE)
    return original
