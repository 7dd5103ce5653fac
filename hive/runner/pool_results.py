"""Pickles what a pool's call returns or raises. The program's own definitions go back by name."""

from typing import Any

from tasksupport import _classes, _pool
from tasksupport._class_copies import class_table, known_id
from tasksupport._objects import Reducer
from tasksupport._outlines import outline_of
from tasksupport._pickling import PYTHON, Pickler, Reduced

_OUTSIDE_THE_PROGRAM = "Only the program that made the call has the whole class."


class ResultReducer(Reducer):
    """A copy would bring along the worker's globals, such as a model that it has loaded."""

    def __init__(self, pickler: Pickler, script: bytes) -> None:
        super().__init__(pickler)
        self._script = script

    def reduce_function(self, function: Any) -> Reduced:
        name = getattr(function, "__qualname__", "")
        if self._script and _classes.in_main(name) is function:
            return _pool.own_definition, (self._script, name)
        return super().reduce_function(function)

    def reduce_class(self, cls: type) -> Any:
        table, id, name = class_table(), known_id(cls), cls.__qualname__
        if id is None or _classes.in_main(name) is not cls:
            return super().reduce_class(cls)
        if cls not in table.descriptions:
            outline = outline_of(cls, _OUTSIDE_THE_PROGRAM)
            table.descriptions[cls] = self._script, name, PYTHON, b"", (), outline, id
        return _classes.find, table.descriptions[cls]
