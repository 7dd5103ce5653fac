"""Tells the user when a mapped script never looks at its item, so that every task does the same.

Only a job's first task is watched: a script that does not look cannot know which item it has.
"""

import os
import sys
import threading
from typing import Self

from ..system.runner_process import call_before_fork
from .parts import RunnerParts
from .protocol import UserNotice
from .task import RunnerTask

_NAMES_SHOWN = 6
_sys = vars(sys)


class ItemWatch:
    """Notices reads of `CurrentTask.args`, and of `sys.argv` if the item is in it."""

    def __init__(self, task: RunnerTask, parts: RunnerParts) -> None:
        self._task = task
        self._parts = parts
        self._argv: list[str] = []
        self._may_have_looked = False

    def __enter__(self) -> Self:
        return self

    def begin(self) -> None:
        """Call this once `sys.argv` is set."""
        if len(sys.argv) > len(self._task.args):
            # Python asks a module's __getattr__ for a name that it lacks. The first read puts the
            # plain list back, so the script sees nothing unusual.
            self._argv = _sys.pop("argv")
            _sys["__getattr__"] = self._read_from_sys
        call_before_fork(self._note_look)  # What a child reads cannot be seen from here.

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._put_argv_back()
        succeeded = error is None or (isinstance(error, SystemExit) and not error.code)
        looked = self._may_have_looked or self._task.args_were_read
        goes_on = threading.active_count() > 1 or self._task.exit_calls
        if succeeded and not (looked or goes_on):
            self._parts.pipes.report(UserNotice(self._task.serial, self._notice(), "warning"))

    def _read_from_sys(self, name: str) -> list[str]:
        if name != "argv":
            raise AttributeError(f"module 'sys' has no attribute {name!r}", name=name, obj=sys)
        self._note_look()
        return self._argv

    def _note_look(self) -> None:
        self._may_have_looked = True
        self._put_argv_back()

    def _put_argv_back(self) -> None:
        if self._argv:
            _sys.setdefault("argv", self._argv)
            _sys.pop("__getattr__", None)

    def _notice(self) -> str:
        import shlex

        item, *typed = self._task.args
        script = os.path.relpath(self._task.path, self._parts.code.workspace(0).folder)
        placeholders = "{}"
        if isinstance(item, dict) and item:
            options = ((f"--{name}", f"{{{name}}}") for name in list(item)[:_NAMES_SHOWN])
            placeholders = " ".join(_quoted(word) for option in options for word in option)
        command = shlex.join(["python", script, *typed])
        text = (
            f"{script} never looked at its item, so every task does the same. Read "
            "tasksupport.CurrentTask.args[0], or put the item on its command line: "
            f"hive map ... {command} {placeholders}"
        )
        return text.encode(errors="backslashreplace").decode()


def _quoted(word: str) -> str:
    """Braces need no quotes."""
    import shlex

    inside = word.strip("{}")
    return word if shlex.quote(inside) == inside and "," not in word else shlex.quote(word)
