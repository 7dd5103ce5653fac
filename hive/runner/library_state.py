"""State that common libraries keep for "the program", which here means for one task."""

import os
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from .internals import figure_registry, forget_warnings, lazy_defaults

_modules = sys.modules
GENERATOR_MODULES = ("random", "numpy.random")


def _generator(name: str, method: str) -> Any:
    """The module, if it is loaded and is not a script's own file of that name."""
    module = _modules.get(name)
    return module if module is not None and hasattr(module, method) else None


def generator_states() -> dict[str, object]:
    """The states of the global random generators, to compare with a later call's."""
    states: dict[str, object] = {}
    if random := _generator("random", "getstate"):
        states["random"] = random.getstate()
    if random := _generator("numpy.random", "get_state"):
        states["numpy"] = pickle.dumps(random.get_state(legacy=False))
    return states


def reset() -> None:
    forget_warnings()
    for owner, name in lazy_defaults():
        setattr(owner, name, None)
    if pyplot := figure_registry():
        pyplot.figs = type(pyplot.figs)()
    if random := _generator("random", "getstate"):
        random.seed(int.from_bytes(os.urandom(16)))
    if random := _generator("numpy.random", "get_state"):
        random.seed(memoryview(os.urandom(16)).cast("I").tolist())


def save() -> list[Callable[[], object]]:
    """Returns the calls that give a waiting parent its state back."""
    undo: list[Callable[[], object]] = [
        partial(setattr, owner, name, getattr(owner, name, None)) for owner, name in lazy_defaults()
    ]
    if pyplot := figure_registry():
        undo.append(partial(setattr, pyplot, "figs", pyplot.figs))
    if random := _generator("random", "getstate"):
        undo.append(partial(random.setstate, random.getstate()))
    if random := _generator("numpy.random", "get_state"):
        undo.append(partial(random.set_state, random.get_state(legacy=False)))
    return undo


def install_main(main: Any) -> None:
    _modules["__main__"] = main
    if "__mp_main__" in _modules:
        _modules["__mp_main__"] = main
