"""Ends a forked runner without shutting Python down, where that would have no effect.

Shutting down frees every object, so a fork first copies all the memory that it shares with its
server. That takes longer than the rest of its life does, if it runs one small task.
"""

import gc
import sys

from tasksupport._errors import shipped_folders

from ..system.posix.c_library import c_library
from . import internals

_OWN_PACKAGES = (__name__.partition(".")[0], "tasksupport")
_STANDARD_STREAMS = ("<stdin>", "<stdout>", "<stderr>")


class QuickExit:
    """Made in the fork server, so that it can tell what a runner has added since."""

    def __init__(self) -> None:
        self._has_exit_calls = internals.watch_exit_calls()
        self._modules = frozenset(sys.modules)

    def exit_if_safe(self) -> None:
        if self._has_exit_calls() or internals.other_threads():
            return
        if not all(map(_is_standard, sys.modules.keys() - self._modules)):
            return
        if not any(map(_needs_finalizing, gc.get_objects())):
            c_library().exit(0)  # Unlike `os._exit`, this flushes the files that C code has open.


def _is_standard(name: str) -> bool:
    """Any other module may hold objects that act when they are freed, and do not show it."""
    top = name.partition(".")[0]
    if top not in sys.stdlib_module_names and top not in _OWN_PACKAGES:
        return False
    return not str(getattr(sys.modules[name], "__file__", "")).startswith(tuple(shipped_folders))


def _needs_finalizing(value: object) -> bool:
    kind = type(value)
    if not hasattr(kind, "__del__"):
        return False
    try:
        return kind.__module__ != "_io" or getattr(value, "name", None) not in _STANDARD_STREAMS
    except ValueError:  # detached
        return True
