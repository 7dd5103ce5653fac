"""The C library, loaded so that it takes no descriptor that a task might pick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import ctypes

FIRST_DESCRIPTOR = 200
"""Above those that scripts pick by hand, and below macOS's default limit of 256."""


@cache
def c_library() -> "ctypes.CDLL":
    with _low_descriptors_taken():
        import ctypes

    return ctypes.CDLL(None)


@contextmanager
def _low_descriptors_taken() -> Iterator[None]:
    """For loading a library that keeps a descriptor open, as some builds of libffi do."""
    taken: list[int] = []
    try:
        with suppress(OSError):
            while not taken or taken[-1] < FIRST_DESCRIPTOR:
                taken.append(os.dup(0))
        if taken:
            os.close(taken.pop())
        yield
    finally:
        for fd in taken:
            os.close(fd)
