"""Imports a large part of Hive without the garbage collector, which would find nothing in it."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def quick_import(name: str) -> ModuleType:
    """With the collector on, it takes about a sixth longer."""
    if name in sys.modules:
        return import_module(name)  # which waits, if another thread is importing it
    was_on = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if not gc.get_freeze_count():
            # This makes all objects old at no cost, where two collections would look at each.
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()
