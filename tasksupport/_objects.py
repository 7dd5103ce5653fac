"""How objects other than plain data are pickled. cloudpickle does most of it."""

import io
import marshal
import sys
from contextlib import suppress
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any

from tasksupport import _classes
from tasksupport._pickling import PYTHON, CannotTravel, Pickler


class Reducer:
    """Reduces the objects of one pickle, so that the functions in it share their globals."""

    def __init__(self, pickler: Pickler) -> None:
        self._pickler = pickler
        self._cloud: Any = None

    def reduce(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is CodeType:
            return _code, (PYTHON, obj.co_qualname, marshal.dumps(obj))
        if kind is BuiltinFunctionType or (kind is FunctionType and _is_ours(obj)):
            return NotImplemented
        if isinstance(obj, BaseException):
            return _reduce_exception(obj)
        if isinstance(obj, io.TextIOWrapper) and obj not in (sys.stdout, sys.stderr):
            return NotImplemented  # cloudpickle would quietly turn an open file into a StringIO
        if isinstance(obj, type) and not self._pickler.by_value:
            described = _classes.describe(obj)
            if described is not None:
                self._pickler.refer(described.blobs)
                return _classes.find, tuple(described)
        return self._ask_cloudpickle(obj)

    def _ask_cloudpickle(self, obj: Any) -> Any:
        if self._cloud is None:
            import cloudpickle

            self._cloud = cloudpickle.Pickler(io.BytesIO())
        reduced = self._cloud.reducer_override(obj)
        if reduced is NotImplemented and (special := self._cloud.dispatch_table.get(type(obj))):
            return special(obj)
        return reduced


def _is_ours(function: FunctionType) -> bool:
    return str(function.__module__).startswith("tasksupport.") and "<" not in function.__qualname__


def _code(python: str, name: str, data: bytes) -> Any:
    if python != PYTHON:
        raise CannotTravel(
            f"The function {name} was compiled by {python} and cannot run on {PYTHON}. "
            "Move it to a module that is imported, or use one version of Python on both sides."
        )
    return marshal.loads(data)


def _reduce_exception(error: BaseException) -> Any:
    """Pickle would call the class with `error.args`, which few hand-written `__init__`s accept."""
    kind = type(error)
    own_way = any(isinstance(m, FunctionType) for m in (kind.__reduce__, kind.__reduce_ex__))
    if own_way or not isinstance(kind.__init__, FunctionType):
        return NotImplemented
    reduced: Any = error.__reduce__()
    _, args, *state = reduced
    return _exception, (kind, args), *state


def _exception(kind: type[BaseException], args: tuple[object, ...]) -> BaseException:
    base: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = base.__new__(kind, *args)
    error.args = args
    with suppress(TypeError):
        base.__init__(error, *args)
    return error
