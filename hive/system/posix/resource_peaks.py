"""Peaks from `getrusage`, which gives only the highest so far."""

import resource
import sys
from typing import TYPE_CHECKING

assert sys.platform != "win32" or not TYPE_CHECKING

_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024
_highest: dict[int, int] = {}
_waited_for: list[int] = []


def note_child(usage: resource.struct_rusage) -> None:
    """Takes what `os.wait4` says of a child, which is exact even if an earlier one was larger."""
    _waited_for[:] = [max([usage.ru_maxrss * _UNIT_BYTES, *_waited_for])]


def children_peak() -> int:
    """Of the largest child that has ended since the last call, or 0 if that is unknown."""
    peak = max([_new_peak(resource.RUSAGE_CHILDREN), *_waited_for])
    _waited_for.clear()
    return peak


def own_peak() -> tuple[int, int]:
    """This process's peak if it was reached since the last call, and its peak so far."""
    return _new_peak(resource.RUSAGE_SELF), _highest[resource.RUSAGE_SELF]


def _new_peak(who: int) -> int:
    earlier = _highest.get(who, 0)
    peak = _highest[who] = resource.getrusage(who).ru_maxrss * _UNIT_BYTES
    return peak if peak > earlier else 0
