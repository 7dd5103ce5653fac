"""Gives every task the whole recursion limit, however much of the stack lies beneath it."""

import operator
import sys
from functools import wraps

_set_real_limit = sys.setrecursionlimit
_HIGHEST_LIMIT = 2**31 - 1
"""The interpreter keeps the limit in a C int."""

limit = sys.getrecursionlimit()
"""The limit as the running task knows it."""
floor = 0
"""The depth at which that task began."""


def set_floor(new: int) -> None:
    global floor
    floor = new
    _set_real_limit(min(floor + limit, _HIGHEST_LIMIT))


@wraps(sys.setrecursionlimit)
def set_limit(new: int, /) -> None:
    global limit
    if not 1 <= operator.index(new) <= _HIGHEST_LIMIT:
        _set_real_limit(new)  # raises as plain Python does
    _set_real_limit(min(floor + new, _HIGHEST_LIMIT))
    limit = new


@wraps(sys.getrecursionlimit)
def _get_limit() -> int:
    return limit


def install() -> None:
    sys.setrecursionlimit = set_limit
    sys.getrecursionlimit = _get_limit
