"""Finds the code that this process imported, when a module's file has been edited since.

Python keeps no module's source, so each file is read when Hive first sees the module. An edit from
before then is noticed from the compiled copy in `__pycache__`, or from the module's functions.
"""

import hashlib
import marshal
import os
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from hive.bundle.scanning.scan import code_in_pyc
from hive.errors import InputError
from hive.system.files import changed_ns
from tasksupport._functions import nested_code

_START_SLACK_SECONDS = 2.0
"""The system knows a process's start only to about a second."""


class _Version(NamedTuple):
    """What a module's file held when the module was imported."""

    spec: object
    """Importing or reloading a module makes a new one of these."""
    content: bytes
    """The source; or for a zip or a compiled extension, which may be large, only a hash."""


_versions: dict[tuple[str, Path], _Version] = {}


def is_remembered(name: str, file: Path) -> bool:
    return (name, file) in _versions


def source_if_edited(name: str, file: Path, namespace: dict[str, Any]) -> bytes | None:
    """The source to ship in place of `file`, or None if the file is still what was imported.

    Raises InputError if it has changed and the imported code cannot be had.
    """
    on_disk, spec = _read(file), namespace.get("__spec__")
    version = _versions.get((name, file))
    if version is None or version.spec is not spec:
        content = on_disk and _first_seen(name, file, namespace, on_disk)
        if content is None:
            return None
        version = _versions[name, file] = _Version(spec, content)
    if on_disk == version.content:
        return None
    if file.suffix != ".py":
        raise _changed(name, file, "Restart the program")
    # IPython's autoreload can give a module its new functions without reloading it.
    old, new = _compile(version.content), on_disk and _compile(on_disk)
    if on_disk and old and new and _differences(namespace, new) < _differences(namespace, old):
        _versions[name, file] = _Version(spec, on_disk)
        return None
    return version.content


def _read(file: Path) -> bytes | None:
    try:
        with open(file, "rb") as opened:
            if file.suffix == ".py":
                return opened.read()
            return hashlib.file_digest(opened, "sha256").digest()
    except FileNotFoundError:
        return None


def _first_seen(name: str, file: Path, namespace: dict[str, Any], on_disk: bytes) -> bytes:
    """The source of the imported code, for a module whose file has not been read before."""
    # Another loader, such as pytest's, may compile other code than the source says.
    plain = type(namespace.get("__loader__")) is SourceFileLoader and file.suffix == ".py"
    if not plain or changed_ns(file.stat()) / 1e9 < _process_start():
        return on_disk
    current, cached = _compile(on_disk), _cached_code(namespace)
    edited = cached and not (current and _outline(current) == _outline(cached))
    if cached and edited and not _differences(namespace, cached):
        return _source_that_runs(cached, name)
    if current is None or _differences(namespace, current):
        raise _changed(name, file, "Reload it with importlib.reload, or restart the program")
    return on_disk


def _changed(name: str, file: Path, advice: str) -> InputError:
    return InputError(
        f"{file} has changed since this program imported {name}, so the drones would run other "
        f"code than the program does. {advice}."
    )


@cache
def _process_start() -> float:
    import psutil

    return psutil.Process().create_time() - _START_SLACK_SECONDS


def _compile(source: bytes) -> CodeType | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return compile(source, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return None


def _cached_code(namespace: dict[str, Any]) -> CodeType | None:
    """The code in `__pycache__`, unless the import could have left an older one there."""
    path = getattr(namespace.get("__spec__"), "cached", None)
    if not path or sys.dont_write_bytecode or not os.access(os.path.dirname(path), os.W_OK):
        return None
    try:
        return code_in_pyc(Path(path).read_bytes())
    except OSError:
        return None


def _source_that_runs(code: CodeType, name: str) -> bytes:
    version = sys.version_info[:2]
    refusal = f"{name} was edited after the program imported it, and can now run only on Python "
    refusal += f"{version[0]}.{version[1]}. Reload it, or restart the program."
    return (
        f"if __import__('sys').version_info[:2] != {version}:\n"
        f"    raise ImportError({refusal!r})\n"
        f"exec(__import__('marshal').loads({marshal.dumps(code)!r}))\n"
    ).encode()


def _differences(namespace: dict[str, Any], module: CodeType) -> int:
    """How many of the module's live functions are defined otherwise by this code."""
    defined: dict[str, list[object]] = {}
    for code in nested_code(module):
        defined.setdefault(code.co_qualname, []).append(_outline(code))
    return sum(
        name in defined and _outline(function.__code__) not in defined[name]
        for name, function in _functions(namespace, "")
        if function.__globals__ is namespace
    )


def _functions(members: Any, prefix: str) -> Iterator[tuple[str, FunctionType]]:
    """The functions and methods that are still bound to the names they were defined with."""
    for key, value in list(members.items()):
        name, kind = f"{prefix}{key}", type(value)
        if kind in (staticmethod, classmethod):
            value = value.__func__
        while type(value) is FunctionType and type(vars(value).get("__wrapped__")) is FunctionType:
            value = vars(value)["__wrapped__"]
        if type(value) is FunctionType and value.__code__.co_name == key:
            if value.__qualname__ == name:
                yield name, value
        elif issubclass(kind, type) and value.__qualname__ == name:
            yield from _functions(vars(value), f"{name}.")


def _outline(value: object) -> object:
    """What code or one of its constants is, leaving out the file and the line numbers."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _outline(value.co_consts)
    if isinstance(value, tuple | frozenset):
        return type(value)(map(_outline, value))
    # As text, a NaN equals itself and -0.0 differs from 0.0.
    return type(value), repr(value) if isinstance(value, float | complex) else value
