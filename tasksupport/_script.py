"""Runs a script as `python script.py` would, in a `__main__` of its own."""

import builtins
import sys
from collections.abc import Callable
from functools import lru_cache
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tasksupport._task import RunningTask


def run_script(
    task: "RunningTask", main: ModuleType, on_argv_set: Callable[[], None] | None = None
) -> None:
    sys.argv = task.argv()
    if on_argv_set:
        on_argv_set()
    if task.args_need_own_classes:
        from tasksupport._early_classes import EarlyClasses

        task.early_classes = EarlyClasses(task.path, vars(main))
    task.begun = True
    try:
        exec(task.early_classes.code if task.early_classes else _compiled(task.path), vars(main))
    finally:
        if task.copied_own_classes:
            from tasksupport._classes import check_no_class_was_copied

            check_no_class_was_copied(task.copied_own_classes)


@lru_cache(maxsize=256)
def _compiled(path: str) -> CodeType:
    with open(path, "rb") as file:
        return compile(file.read(), path, "exec", dont_inherit=True)


def fresh_main(path: str) -> ModuleType:
    main = ModuleType("__main__")
    names = vars(main)
    if sys.version_info < (3, 14):  # Later versions make it when it is first read.
        names["__annotations__"] = {}
    names["__builtins__"] = builtins
    if path:
        names["__loader__"] = SourceFileLoader("__main__", path)
        names["__file__"] = path
        if sys.version_info < (3, 15):
            names["__cached__"] = None
    return main


def release(main: ModuleType) -> None:
    """Closes the script's files and runs its `__del__`s, newest first, while its imports remain."""
    names = vars(main)
    while names:
        names.popitem()
