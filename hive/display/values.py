"""Short texts for the values that `read_pickle` finds, much as `repr` would give."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from hive.display.pickles import (
    PickledDict,
    PickledName,
    PickledObject,
    PickledSet,
    UnreadablePickle,
    read_pickle,
)

LABEL_CHARACTERS = 200
PLAIN_CHARACTERS = 4000
"""Of an input that is given as JSON. A larger one is given as its label."""
DEPTH = 8
_LARGEST_BITS = 600
"""A larger number would not fit a label."""
_NUMPY_FORMATS = {"f8": "d", "f4": "f", "f2": "e", "b1": "?"} | {
    f"{kind}{size}": letter if kind == "i" else letter.upper()
    for kind in "iu"
    for size, letter in ((1, "b"), (2, "h"), (4, "i"), (8, "q"))
}
_WRAPPERS = ("_file", "_item_with_files", "_with_files")
"""In `tasksupport._shared`. Each loads as its first argument, or as a file of that name."""
_STAND_INS = {"_shared": "<shared value>", "result_of": "<a subtask's result>"}

Words = Iterator[str]


class NotJson(Exception):
    """The value is not one that JSON can express, or is too large."""


def joined(words: Words) -> str:
    """Takes only as many words as a label has room for, so the rest are never worked out."""
    text = ""
    for word in words:
        text += word
        if len(text) > LABEL_CHARACTERS:
            return text[: LABEL_CHARACTERS - 1] + "…"
    return text


def unwrapped(value: Any) -> Any:
    """Looks through what only carries a value: Hive's files, a path, a date or NumPy's numbers."""
    for _ in range(DEPTH):
        match value:
            case PickledObject(PickledName("tasksupport._shared", name), (inner, *_)) if (
                name in _WRAPPERS
            ):
                value = inner
            case PickledObject(PickledName("tasksupport._pickling", "_fill"), (bytes(inner), _)):
                with suppress(UnreadablePickle):
                    value = read_pickle(inner)
            case PickledObject(PickledName(module, name), tuple(parts)) if module.startswith(
                "pathlib"
            ) and all(type(part) is str for part in parts):
                path = "/".join(part[:PLAIN_CHARACTERS] for part in parts[:LABEL_CHARACTERS])
                return path[1:] if parts[:1] == ("/",) and len(parts) > 1 else path or "."
            case PickledObject(
                PickledName(module, "scalar"),
                (PickledObject(_, (str(kind), *_), (_, "<" | "|", *_)), bytes(data)),
            ) if module.startswith("numpy"):
                with suppress(KeyError, struct.error):
                    number = struct.unpack(f"<{_NUMPY_FORMATS[kind]}", data)[0]
                    return float(f"{number:.7g}") if kind in ("f4", "f2") else number
                break
            case PickledObject(PickledName("datetime", "date" | "datetime"), (bytes(data), *_)):
                return _date_text(data) if len(data) in (4, 10) else value
            case _:
                break
    return value


def name_of(value: Any) -> str:
    """Of a function or class, however it travels; or of the class of any other object."""
    return _qualified_name(value, 0).rpartition("<locals>.")[2]


def _qualified_name(value: Any, depth: int) -> str:
    match value if depth < DEPTH else None:
        case PickledName(_, name):
            return name
        case PickledObject(PickledName(module, maker), args) if module.startswith("tasksupport."):
            match maker, args:
                case ("definition", (str(name),)) | ("find" | "_code", (_, str(name), *_)):
                    return name
                case "_class", (_, _, _, _, (_, str(name), *_)):
                    return name
                case _, (inner, *_):
                    return _qualified_name(inner, depth + 1)
        case PickledObject(PickledName("builtins", "getattr"), (owner, str(name))):
            return f"{_qualified_name(owner, depth + 1)}.{name}"
        case PickledObject(
            PickledName("functools", "partial") | PickledName("copyreg"), (inner, *_)
        ):
            return _qualified_name(inner, depth + 1)
        case PickledObject(PickledObject(PickledName(_, "_builtin_type")), (method, _)):
            return _qualified_name(method, depth + 1)  # as cloudpickle writes one
        case PickledObject(maker):
            return _qualified_name(maker, depth + 1)
    return "object"


def value_words(value: Any, depth: int = 0) -> Words:
    value = unwrapped(value)
    if depth > DEPTH:
        yield "…"
    elif isinstance(value, str):
        yield repr(value[:LABEL_CHARACTERS])
    elif isinstance(value, bytes | bytearray):
        yield repr(bytes(value)) if len(value) <= 16 else f"<{len(value):,} bytes>"
    elif isinstance(value, int) and value.bit_length() > _LARGEST_BITS:
        yield "<a large number>"
    elif isinstance(value, list):
        yield from _enclosed("[", argument_words(value, depth=depth), "]")
    elif isinstance(value, tuple):
        yield from _enclosed("(", argument_words(value, depth=depth), ",)"[len(value) != 1 :])
    elif isinstance(value, PickledSet):
        yield from _enclosed("{", argument_words(value.flat, depth=depth), "}")
    elif isinstance(value, PickledDict):
        yield from _enclosed("{", _pair_words(value, depth), "}")
    elif isinstance(value, PickledName):
        yield value.name
    elif isinstance(value, PickledObject):
        yield from _object_words(value, depth)
    else:
        yield repr(value)


def argument_words(values: Sequence[Any], named: Any = None, depth: int = 0) -> Words:
    """As between the parentheses of a call."""
    for index, value in enumerate(values):
        yield ", " if index else ""
        yield from value_words(value, depth + 1)
    for index, (name, value) in enumerate(named.pairs() if isinstance(named, PickledDict) else ()):
        yield ", " if index or values else ""
        yield f"{name}=" if isinstance(name, str) else ""
        yield from value_words(value, depth + 1)


def plain_value(value: Any) -> object:
    """The value as JSON would hold it. Raises NotJson."""
    room = PLAIN_CHARACTERS

    def plain(value: Any, depth: int) -> object:
        nonlocal room
        value = unwrapped(value)
        room -= 2 + (len(value) if isinstance(value, str) else 0)
        if room < 0 or depth > DEPTH:
            raise NotJson
        if isinstance(value, list | tuple):
            return [plain(each, depth + 1) for each in value]
        if isinstance(value, PickledDict) and all(type(k) is str for k in value.flat[::2]):
            return {plain(key, depth): plain(each, depth + 1) for key, each in value.pairs()}
        is_small = isinstance(value, int) and value.bit_length() <= _LARGEST_BITS
        is_finite = isinstance(value, float) and math.isfinite(value)
        if is_small or is_finite or isinstance(value, str | None):
            return value
        raise NotJson

    return plain(value, 0)


def _enclosed(opening: str, words: Words, closing: str) -> Words:
    yield opening
    yield from words
    yield closing


def _pair_words(pairs: PickledDict, depth: int) -> Words:
    for index, (key, value) in enumerate(pairs.pairs()):
        yield ", " if index else ""
        yield from value_words(key, depth + 1)
        yield ": "
        yield from value_words(value, depth + 1)


def _object_words(value: PickledObject, depth: int) -> Words:
    """Shows an object's fields or arguments, unless they are of no use to a reader."""
    name, is_hives = name_of(value), False
    if isinstance(value.maker, PickledName):
        module = value.maker.module.partition(".")[0]
        is_hives = module == "tasksupport"
        if is_hives and value.maker.name in _STAND_INS:
            yield _STAND_INS[value.maker.name]
            return
        if module == "numpy":
            yield _array_text(value)
            return
        if module in ("pandas", "scipy", "torch", "datetime"):
            yield f"<{name}>"
            return
    if is_hives or not isinstance(value.args, tuple):
        yield name
    elif value.maker is None or value.flat or not (value.args or value.state):
        yield f"<{name}>"
    else:
        fields = value.state[-1] if isinstance(value.state, tuple) and value.state else value.state
        yield from _enclosed(f"{name}(", argument_words(value.args, fields, depth), ")")


def _date_text(data: bytes) -> PickledName:
    """As a name, which is shown without quotes. It leaves out the time zone and microseconds."""
    day = f"{int.from_bytes(data[:2]):04}-{data[2] & 0x7F:02}-{data[3]:02}"
    clock = ":".join(f"{part:02}" for part in data[4:7])
    return PickledName("", f"{day} {clock}".strip())


def _array_text(value: PickledObject) -> str:
    match value:
        case PickledObject(_, (_, _, tuple(shape), *_)) | PickledObject(
            _, _, (_, tuple(shape), *_)
        ):
            if 0 < len(shape) <= DEPTH and all(type(n) is int and 0 <= n < 2**63 for n in shape):
                return f"<array {'x'.join(map(str, shape))}>"
    return "<NumPy object>"
