"""A `concurrent.futures.Executor` whose workers are the hive's drones."""

import atexit
import concurrent.futures
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, ParamSpec, Self, TypeVar, Unpack

from msgspec.structs import replace

from hive.bundle.build import Bundle, build_for_functions
from hive.client.api.calls import CallJobs
from hive.client.api.connect import open_session
from hive.client.api.functions import CallPacker, PickledFunction
from hive.client.options import JobOptions, check_job_options
from hive.client.session.spec import make_spec
from hive.errors import HiveError
from hive.wire.records import Notice
from hive.wire.tasks import Spec
from tasksupport import TaskError
from tasksupport._values import CannotTravel, TooLarge

P = ParamSpec("P")
T = TypeVar("T")

_NO_TIME = 10e-6
"""Too few seconds to rewrite a file in. A program may have hundreds of modules of its own, so
they are not all looked at again between the calls of a tight loop."""


class Executor(concurrent.futures.Executor):
    """Runs functions, lambdas and closures on a hive, chosen as by `hive.connect`.

    `slots` is the size of the embedded hive, if that is what is used; `local` insists on one.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        local: bool = False,
        slots: int | None = None,
        **options: Unpack[JobOptions],
    ) -> None:
        if "max_workers" in options:
            raise TypeError(
                "an Executor uses the whole hive, so leave out max_workers. "
                "The size of an embedded hive is given as slots=N"
            )
        self._options = check_job_options(options)
        self._deps = self._options.get("deps", [])
        self._session = open_session(address, local, slots, bool(options.get("quiet")))
        self._packer = CallPacker(self._session.values)
        self._session.blobs.pin(self._packer, self._packer.blobs)
        self._mapped_name = ""
        self._calls = CallJobs(self._session, _original_error)
        self._shut = False
        self._returned = 0, 0.0
        """The thread that last came out of `submit`, and when."""
        self._closer: threading.Thread | None = None
        atexit.register(self._at_exit)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> "Future[T]":
        thread, then = self._returned
        at_once = time.perf_counter() - then < _NO_TIME and thread == threading.get_ident()
        self._check_open()
        try:
            item, python = self._packer.pack(fn, args, kwargs)
        except (CannotTravel, TooLarge) as error:
            failed: Future[T] = Future()
            failed.set_exception(error)
            return failed
        future = self._calls.submit(
            python, lambda: self._describe(fn, python), self._options, item, at_once
        )
        self._returned = threading.get_ident(), time.perf_counter()
        return future

    def map(self, fn: Callable[..., T], *iterables: Iterable[Any], **how: Any) -> Iterator[T]:
        """As the standard `map`, with the function pickled only once."""
        self._check_open()
        function: Any = fn
        with suppress(CannotTravel, TooLarge):  # each call will report it
            function = self._packer.pickle_function(fn)
            self._mapped_name = _name_of(fn)
            self._session.blobs.pin(function, function.blobs)
        return super().map(function, *iterables, **how)

    def share(self, value: object) -> object:
        """A stand-in to pass as an argument. The value crosses the network once per drone."""
        self._session.check()
        return self._session.blobs.share(value)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._shut = True
        if self._session.inherited:
            return
        for future in reversed(self._calls.pending()) if cancel_futures else ():
            future.cancel()
        if wait and not self._calls.in_callback:
            self._finish()
        elif self._closer is None:
            closer = threading.Thread(target=self._finish, name="hive-shutdown", daemon=True)
            closer.start()
            self._closer = closer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> Literal[False]:
        # Ctrl-C reaches a process pool's workers too, so nobody expects to wait for them.
        if kind and issubclass(kind, KeyboardInterrupt):
            self._calls.close()
        self.shutdown()
        return False

    def _check_open(self) -> None:
        if self._shut:
            raise RuntimeError("cannot schedule new futures after shutdown")
        self._session.check()

    def _at_exit(self) -> None:
        interactive = hasattr(sys, "ps1")  # there, the last error is not why Python is ending
        if not interactive and getattr(sys, "last_type", None) is KeyboardInterrupt:
            self._calls.close()
        pending = [] if self._session.inherited else self._calls.pending()
        self.shutdown()
        # Nobody is left to look at the futures.
        errors = (future.exception() for future in pending if not future.cancelled())
        if lost := next((error for error in errors if isinstance(error, HiveError)), None):
            text = f"cannot finish an Executor's calls at exit: {lost}"
            self._session.notify(Notice("warning", text))

    def _finish(self) -> None:
        try:
            concurrent.futures.wait(self._calls.pending())
        finally:
            self._calls.close()
            atexit.unregister(self._at_exit)
        if self._closer and self._closer is not threading.current_thread():
            self._closer.join()

    def _describe(self, fn: object, python: str) -> tuple[Bundle, Spec]:
        bundle = build_for_functions(self._deps, Path(self._session.values.path))
        name = self._mapped_name if isinstance(fn, PickledFunction) else _name_of(fn)
        spec = make_spec("calls", f"Executor: {name}, …", bundle, self._options)
        return bundle, replace(spec, python=python, pool=self._packer.pool)


def _name_of(fn: object) -> str:
    return getattr(fn, "__qualname__", type(fn).__name__)


def _original_error(error: TaskError) -> BaseException:
    """The function's own exception, with the remote traceback as its cause."""
    original = error.__cause__
    if original is None:
        return error
    error.__cause__, error.__suppress_context__ = None, True
    original.__cause__ = error
    return original
