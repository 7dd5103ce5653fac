"""What the interpreter does when a script ends, done without ending the interpreter."""

import atexit
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

from . import internals

ExitCall = tuple[Callable[..., object], tuple[object, ...], dict[str, object]]


def divert_atexit(root: str, current: Callable[[], list[ExitCall] | None]) -> None:
    """A task's own exit calls run when it ends. Those of libraries wait for the runner's end."""
    real_register: Callable[..., Any] = atexit.register
    real_unregister = atexit.unregister

    def is_user_code(names: dict[str, Any]) -> bool:
        return names.get("__name__") == "__main__" or str(names.get("__file__")).startswith(root)

    @wraps(real_register)
    def register(function: Any, /, *args: object, **kwargs: object) -> Any:
        calls = current()
        scopes = sys._getframe(1).f_globals, getattr(function, "__globals__", {})
        if calls is None or not callable(function) or not any(map(is_user_code, scopes)):
            return real_register(function, *args, **kwargs)
        calls.append((function, args, kwargs))
        return function

    @wraps(real_unregister)
    def unregister(function: Any, /) -> None:
        if calls := current():
            calls[:] = [call for call in calls if call[0] != function]
        real_unregister(function)

    atexit.register, atexit.unregister = register, unregister


def run_exit_calls(calls: list[ExitCall]) -> None:
    while calls:
        function, args, kwargs = calls.pop()
        try:
            function(*args, **kwargs)
        except BaseException as error:
            with suppress(Exception):
                print(f"Exception ignored in atexit callback: {function!r}", file=sys.stderr)
                error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
                sys.__excepthook__(type(error), error, error.__traceback__)


def join_threads() -> None:
    """Shuts down pools and waits for every thread that is not a daemon."""
    for shut_down in reversed(internals.thread_exit_calls()):
        with suppress(Exception):
            shut_down()
    me = threading.current_thread()
    while others := [t for t in threading.enumerate() if t is not me and not t.daemon]:
        for thread in others:
            thread.join()
    internals.allow_pools_again()
