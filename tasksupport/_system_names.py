"""Pickles what `os` and `os.path` offer by those names, and not by the names of one system.

`os.getpid` is `posix.getpid` or `nt.getpid`, and `os.path` is `posixpath` or `ntpath`.
"""

import os
import sys
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from tasksupport._pickling import CannotTravel, Reduced

_OWN_MODULES = (os.name, os.path.__name__)


def reduce_system_function(function: Any) -> Reduced | None:
    if function.__module__ not in _OWN_MODULES:
        return None
    name = _public_names().get(id(function))
    return name and (_by_public_name, name)


def public_module_name(module: ModuleType) -> str:
    """A program that has imported `posixpath` by that name wants it on every system."""
    name = module.__name__
    if module is os.path and getattr(sys.modules.get("__main__"), name, None) is not module:
        return "os.path"
    return name


@cache
def _public_names() -> dict[int, tuple[str, str]]:
    return {
        id(value): (module, name)
        for module in ("os.path", "os")
        for name, value in vars(import_module(module)).items()
        if name[0] != "_"
    }


def _by_public_name(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except AttributeError:
        raise CannotTravel(
            f"{module}.{name} does not exist on this system ({sys.platform}). Choose the drones "
            "with --needs os=linux, os=windows or os=macos (in Python, needs='os=linux')."
        ) from None
