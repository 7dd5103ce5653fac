"""Turns a call of a function into the item that a runner executes."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hive.wire.records import Item
from tasksupport._values import BlobFolder, dump

_THIS_PYTHON = "=={}.{}.*".format(*sys.version_info)
_BY_VALUE = b"tasksupport._"
"""In every pickle that holds compiled code, since it names the module that loads it."""


@dataclass(eq=False)
class PickledFunction:
    """A function that has been pickled once, for many calls."""

    data: bytes
    blobs: tuple[str, ...]


class CallPacker:
    """Packs the calls of one Executor. Any thread may use it.

    Its methods raise CannotTravel or TooLarge for a value that cannot be sent.
    """

    def __init__(
        self,
        values: BlobFolder,
        initializer: Callable[..., object] | None = None,
        initargs: tuple[Any, ...] = (),
        max_tasks_per_child: int | None = None,
    ) -> None:
        if initializer is not None or max_tasks_per_child is not None:
            raise TypeError("initializer and max_tasks_per_child are not supported")
        self._values = values
        self.blobs: tuple[str, ...] = ()
        """Blobs that every call needs. The Executor keeps them on disk while it lives."""

    def pickle_function(self, fn: object) -> PickledFunction:
        """The result can be given to `pack` in place of `fn`, while its blobs are kept."""
        return PickledFunction(*dump(fn, self._values))

    def pack(
        self, fn: object, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> tuple[Item, str]:
        """Returns the item, and a specifier of the Python that it needs (empty if any will do)."""
        if isinstance(fn, PickledFunction):
            function, needed = fn.data, fn.blobs
        else:
            function, needed = dump(fn, self._values)
        call, blobs = dump((function, args, kwargs), self._values)
        item = Item(call, tuple({*needed, *blobs}))
        # Only the same minor version runs compiled code, and a blob may hold some too.
        return item, _THIS_PYTHON if item.blobs or _BY_VALUE in call else ""
