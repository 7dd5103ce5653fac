"""The job's tuple space: tuples that all its tasks can add, read and take.

In a pattern, a plain value matches itself, a type its instances, and `...` anything.
"""

import warnings
from math import inf
from numbers import Real
from types import TracebackType
from typing import Any, NoReturn

from tasksupport._api import _task
from tasksupport._space.task import Deadlock, OpenBlock

__all__ = ["Deadlock", "fin", "fout", "frd", "scan"]

_USE_WITH = "space.fin takes a tuple only in a with statement: with space.fin(...) as fields: ..."
_EXIT_IN_BLOCK = (
    "sys.exit inside a fin block puts its tuple back and drops its fouts, as any exception does. "
    "To keep the block's work, leave it first."
)


def fout(*fields: object) -> None:
    """Adds a tuple. Inside a `fin` block, it appears when the block ends."""
    _task().ensure_space().add(fields)


def frd(*pattern: object, timeout: float | None = None) -> tuple[Any, ...]:
    """Waits for a match, and returns a copy of it. Raises TimeoutError or Deadlock."""
    return _task().ensure_space().read(pattern, _checked(timeout))


def fin(*pattern: object, timeout: float | None = None) -> "TupleLoan":
    """For a `with` statement, which waits as `frd` does and has the match to itself.

    Leaving the block normally erases the tuple and publishes the block's fouts, as one step.
    An exception puts it back, and drops them.
    """
    return TupleLoan(pattern, _checked(timeout))


def scan(*pattern: object) -> list[tuple[Any, ...]]:
    """Copies of all the tuples that match now, oldest first."""
    return _task().ensure_space().scan(pattern)


class TupleLoan:
    """What `fin` returns."""

    def __init__(self, pattern: tuple[object, ...], timeout: float | None) -> None:
        self._pattern = pattern
        self._timeout = timeout
        self._blocks: list[OpenBlock] = []
        self._was_used = False

    def __enter__(self) -> tuple[Any, ...]:
        self._was_used = True
        block, fields = _task().ensure_space().take(self._pattern, self._timeout)
        self._blocks.append(block)
        return fields

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        block = self._blocks.pop()
        block.space.end(block, erase=kind is None)
        if isinstance(error, SystemExit) and error.code in (None, 0):
            warnings.warn(_EXIT_IN_BLOCK, RuntimeWarning, stacklevel=2)

    def __getitem__(self, _: object) -> NoReturn:
        self._was_used = True
        raise TypeError(_USE_WITH)

    def __del__(self) -> None:
        if not self._was_used:
            warnings.warn(_USE_WITH, RuntimeWarning, stacklevel=2)


def _checked(timeout: object) -> float | None:
    if timeout is None:
        return None
    if not isinstance(timeout, Real) or timeout != timeout:
        raise TypeError(f"timeout is a number of seconds or None, not {timeout!r}.")
    return None if timeout == inf else max(0.0, float(timeout))
