"""How a task's failure is written down, and raised again in whoever waits for it."""

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from tasksupport._blobs import BlobFolder
from tasksupport._pickling import Dumped, Pickler, dump, load, type_name

if TYPE_CHECKING:
    from traceback import TracebackException

Fault = tuple[str, str, str, str, int]
"""Kind, type, message, traceback and exit code."""
RemoteFault = tuple[str, str, str, str, int, str]
"""A Fault, and then the name of the drone on which the task failed."""

TEXT_BYTES = 64 * 1024
"""The most of a message or traceback that is kept, so that a failure fits in one record."""
NOTHING: Dumped = (b"", ())
_HEADING = "Traceback (most recent call last):\n"

own_folders = [os.path.dirname(__file__) + os.sep]
"""Frames of the code in these folders are left out of tracebacks."""
shipped_folders: list[str] = []
"""Files in these are named as the user knows them, not by where a drone has put them."""


class TaskError(Exception):
    """A task failed. `__cause__` is the original exception, where it can be rebuilt.

    `type`, `message` and `traceback` describe the original error, however many parents let it
    pass. `kind` is "error", "exit", "timeout", "crash", "cancelled" or "hive", and `code` is the
    exit status that the script would have had.
    """

    __module__ = "tasksupport"
    _original = NOTHING
    _drone = ""

    def __init__(
        self, type: str, message: str = "", traceback: str = "", kind: str = "error", code: int = 1
    ) -> None:
        super().__init__(type, message)
        self.type = type
        self.message = message
        self.traceback = traceback
        self.kind = kind
        self.code = code
        if traceback:
            self.add_note(f"\nIn the task:\n{traceback.rstrip()}")

    def __str__(self) -> str:
        return ": ".join(part for part in (self.type, self.message) if part)

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskError, (self.type, self.message, self.traceback, self.kind, self.code)


def rebuild_error(
    fault: Fault | RemoteFault, value: bytes, store: BlobFolder, blobs: tuple[str, ...] = ()
) -> TaskError:
    kind, name, message, traceback, code = fault[:5]
    error = TaskError(name, message, traceback, kind, code)
    if drone := "".join(fault[5:]):
        error._drone = drone
        error.add_note(f"The task failed on drone {drone}.")
    error._original = value, blobs
    with suppress(Exception):
        cause = load(value, store)
        if isinstance(cause, BaseException):
            error.__cause__ = cause
    return error


def record_error(
    error: BaseException, store: BlobFolder, pickler_type: type[Pickler] = Pickler
) -> tuple[Dumped, Fault | None]:
    """What an uncaught exception makes of its task. No fault means `sys.exit(0)`."""
    if isinstance(error, SystemExit):
        return _record_exit(error, store)
    if isinstance(error, TaskError) and hasattr(error, "traceback"):
        return error._original, _fault_of_subtask(error)
    try:
        message = str(error)
    except Exception:
        message = "<str() of the exception failed>"
    traceback = _with_users_paths("".join(_without_own_frames(error).format()))
    code = 130 if isinstance(error, KeyboardInterrupt) else 1
    fault = "error", clip(type(error).__name__), clip(message), clip(traceback), code
    return _dump_error(error, store, pickler_type), fault


def _dump_error(
    error: BaseException, store: BlobFolder, pickler_type: type[Pickler] = Pickler
) -> Dumped:
    """If it cannot be pickled, the TaskError still has its type, message and traceback."""
    try:
        return dump(error, store, None, pickler_type)
    except Exception:
        return NOTHING


def _record_exit(error: SystemExit, store: BlobFolder) -> tuple[Dumped, Fault | None]:
    if error.code is None or isinstance(error.code, int):
        code = (error.code or 0) & 0xFF
        message = f"exited with code {code}"
    else:
        code, message = 1, "exited with code 1"
        with suppress(Exception):
            message += f": {error.code}"
            print(error.code, file=sys.stderr)
    if code == 0:
        return NOTHING, None
    return _dump_error(error, store), ("exit", type_name(SystemExit), clip(message), "", code)


def _fault_of_subtask(error: TaskError) -> Fault:
    """Puts the parent's frames above the subtask's, so that the chain reads as one stack."""
    frames = _with_users_paths("".join(_without_own_frames(error).stack.format()))
    below = error.traceback.removeprefix(_HEADING) or f"{error}\n"
    where = f"  [on drone {error._drone}]\n" if error._drone else ""
    traceback = f"{_HEADING}{frames}  [in a subtask]\n{where}{below}"
    return "error", clip(str(error.type)), clip(str(error.message)), clip(traceback), 1


def _with_users_paths(traceback: str) -> str:
    for folder in shipped_folders:
        traceback = traceback.replace(f'File "{folder}', 'File "')
    return traceback


def _without_own_frames(error: BaseException) -> "TracebackException":
    from traceback import TracebackException

    whole = TracebackException.from_exception(error)
    ours = tuple(own_folders)
    parts = [whole]
    while parts:
        part = parts.pop()
        part.stack[:] = [frame for frame in part.stack if not frame.filename.startswith(ours)]
        parts += filter(None, (part.__cause__, part.__context__, *(part.exceptions or ())))
    return whole


def clip(text: str) -> str:
    """Valid UTF-8 of bounded size. The end of a traceback matters most, so the middle goes."""
    data = text.encode(errors="backslashreplace")
    if len(data) > TEXT_BYTES:
        gap = b"\n  [... left out ...]\n"
        head = TEXT_BYTES // 4
        data = data[:head] + gap + data[head + len(gap) - TEXT_BYTES :]
    return data.decode(errors="ignore")
