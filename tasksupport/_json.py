"""Results as the command line prints them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import isfinite
from typing import Any

from tasksupport._blobs import check_size
from tasksupport._pickling import pickled_size

_JSON_TYPES = frozenset({int, bool, type(None)})
_CHUNK_BYTES = 1024 * 1024
_PRINTABLE = bytes(range(32, 127))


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
        return json.dumps(_Conversion().plain(value), allow_nan=False)
    except RecursionError:
        return json.dumps(_Conversion().full_repr(value))
    finally:
        sys.set_int_max_str_digits(digits)


class _Conversion:
    """Turns a value into JSON's types. It raises TooLarge before building too long a text."""

    def __init__(self) -> None:
        self._enclosing: set[int] = set()
        self._size = 0

    def plain(self, value: Any) -> object:
        if type(value) in _JSON_TYPES or isinstance(value, int):
            return value
        if isinstance(value, str):
            self._count(len(value))
            return value
        if isinstance(value, float):
            return value if isfinite(value) else repr(float(value))
        if _is_plain_numpy(value):
            self._count(max(value.nbytes, len("0, ") * value.size))
            return self.plain(value.tolist())
        is_object = isinstance(value, dict) and _has_json_keys(value)
        if not (is_object or isinstance(value, list | tuple)):
            return self.full_repr(value)
        if id(value) in self._enclosing:
            raise RecursionError
        self._enclosing.add(id(value))
        try:
            if is_object:
                return {key: self.plain(item) for key, item in value.items()}
            return [self.plain(item) for item in value]
        finally:
            self._enclosing.remove(id(value))

    def full_repr(self, value: object) -> str:
        self._count(pickled_size(value))
        if isinstance(value, bytes | bytearray):
            for start in range(0, len(value), _CHUNK_BYTES):
                escaped = value[start : start + _CHUNK_BYTES].translate(
                    None, _PRINTABLE + b"\t\n\r"
                )
                self._count(len(escaped) * 4)  # In JSON, each of these bytes takes five characters.
        with _nothing_elided():
            return repr(value)

    def _count(self, size: int) -> None:
        self._size += size
        check_size(self._size)


def _has_json_keys(value: dict[Any, Any]) -> bool:
    return all(isinstance(k, str) or (type(k) is int and str(k) not in value) for k in value)


def _is_plain_numpy(value: Any) -> bool:
    numpy = sys.modules.get("numpy")
    if numpy is None or not (type(value) is numpy.ndarray or isinstance(value, numpy.generic)):
        return False
    return value.dtype.kind in "biuU" or value.dtype.char in "efd"


@contextmanager
def _nothing_elided() -> Iterator[None]:
    with ExitStack() as stack:
        if numpy := sys.modules.get("numpy"):
            stack.enter_context(numpy.printoptions(threshold=sys.maxsize, floatmode="unique"))
        if pandas := sys.modules.get("pandas"):
            for option in ("max_rows", "max_columns", "max_colwidth", "max_seq_items"):
                stack.enter_context(pandas.option_context(f"display.{option}", None))
        yield
