"""The function that runs several calls as one task.

Runners import this module, so it imports nothing of Hive's. Stored jobs name `run_chunk`, so it
must keep its name and place.
"""

from collections.abc import Callable, Iterable
from typing import Any


def run_chunk(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    return [function(*args) for args in calls]
