"""Results as the command line prints them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import isfinite
from typing import Any

from tasksupport._pickling import check_can_travel

_JSON_TYPES = frozenset({str, int, bool, type(None)})


def to_json(value: object) -> str:
    """Strict JSON on one line. A part that JSON has no form for becomes its `repr`, as a string.

    Tuples and NumPy arrays become lists. Integer keys become strings, unless two keys would clash.
    """
    if type(value) is int and value.bit_length() < 1024:
        return str(value)
    import json

    digits = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        return json.dumps(_plain(value, set()), allow_nan=False)
    except RecursionError:
        return json.dumps(_full_repr(value))
    finally:
        sys.set_int_max_str_digits(digits)


def _plain(value: Any, enclosing: set[int]) -> object:
    if type(value) in _JSON_TYPES or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if isfinite(value) else repr(float(value))
    if _is_plain_numpy(value):
        return _plain(value.tolist(), enclosing)
    if not (isinstance(value, list | tuple) or (isinstance(value, dict) and _has_json_keys(value))):
        return _full_repr(value)
    if id(value) in enclosing:
        raise RecursionError
    enclosing.add(id(value))
    try:
        if isinstance(value, dict):
            return {key: _plain(item, enclosing) for key, item in value.items()}
        return [_plain(item, enclosing) for item in value]
    finally:
        enclosing.remove(id(value))


def _has_json_keys(value: dict[Any, Any]) -> bool:
    return all(isinstance(k, str) or (type(k) is int and str(k) not in value) for k in value)


def _is_plain_numpy(value: Any) -> bool:
    numpy = sys.modules.get("numpy")
    if numpy is None or not (type(value) is numpy.ndarray or isinstance(value, numpy.generic)):
        return False
    return value.dtype.kind in "biuU" or value.dtype.char in "efd"


def _full_repr(value: object) -> str:
    check_can_travel(value)
    with _nothing_elided():
        return repr(value)


@contextmanager
def _nothing_elided() -> Iterator[None]:
    with ExitStack() as stack:
        if numpy := sys.modules.get("numpy"):
            stack.enter_context(numpy.printoptions(threshold=sys.maxsize, floatmode="unique"))
        if pandas := sys.modules.get("pandas"):
            for option in ("max_rows", "max_columns", "max_colwidth", "max_seq_items"):
                stack.enter_context(pandas.option_context(f"display.{option}", None))
        yield
