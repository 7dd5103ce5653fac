"""State that common libraries keep for "the program", which here means for one task."""

import os
import pickle
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

_modules = sys.modules


def _lazy_defaults() -> list[tuple[Any, str]]:
    """Attributes that start as None and are filled in on first use."""
    places = []
    if "asyncio.events" in _modules:
        places.append((_modules["asyncio.events"], "_event_loop_policy"))
    if "tempfile" in _modules:
        places.append((_modules["tempfile"], "tempdir"))
    if "logging" in _modules:
        places.append((_modules["logging"], "_warnings_showwarning"))
    if "multiprocessing.context" in _modules:
        places.append((_modules["multiprocessing.context"]._default_context, "_actual_context"))
    return places


def _generator(name: str, method: str) -> Any:
    """The module, if it is loaded and is not a script's own file of that name."""
    module = _modules.get(name)
    return module if module is not None and hasattr(module, method) else None


def _figure_registry() -> Any:
    """Where pyplot keeps the open figures, on which the next `plot` would draw."""
    return getattr(_modules.get("matplotlib._pylab_helpers"), "Gcf", None)


def generator_states() -> dict[str, object]:
    """The states of the global random generators, to compare with a later call's."""
    states: dict[str, object] = {}
    if random := _generator("random", "getstate"):
        states["random"] = random.getstate()
    if random := _generator("numpy.random", "get_state"):
        states["numpy"] = pickle.dumps(random.get_state(legacy=False))
    return states


def reset() -> None:
    # Warm modules forget which warnings they have already given.
    warnings._filters_mutated()  # type: ignore[attr-defined]
    for owner, name in _lazy_defaults():
        setattr(owner, name, None)
    if pyplot := _figure_registry():
        pyplot.figs = type(pyplot.figs)()
    if random := _generator("random", "getstate"):
        random.seed(int.from_bytes(os.urandom(16)))
    if random := _generator("numpy.random", "get_state"):
        random.seed(memoryview(os.urandom(16)).cast("I").tolist())


def save() -> list[Callable[[], object]]:
    """Returns the calls that give a waiting parent its state back."""
    undo: list[Callable[[], object]] = [
        partial(setattr, owner, name, getattr(owner, name, None))
        for owner, name in _lazy_defaults()
    ]
    if pyplot := _figure_registry():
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
