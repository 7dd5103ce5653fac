"""`hive.Client`, which runs scripts for a Python program."""

import atexit
import os
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, Self, Unpack
from weakref import WeakSet

from hive.bundle.argument_files import ArgumentFiles
from hive.bundle.build import Bundle, build
from hive.bundle.slow_notice import saying_if_slow
from hive.client.api.call_jobs import OPEN_JOBS, CallJobs
from hive.client.api.connect import open_session
from hive.client.api.future import stop
from hive.client.api.script_map import ScriptMap
from hive.client.options import JobOptions, StrPath, check_job_options
from hive.client.session.packages import with_packages
from hive.client.session.session import Session
from hive.client.session.spec import make_spec
from hive.wire.records import Item, Notice
from hive.wire.tasks import Spec
from tasksupport._options import Options
from tasksupport._pickling import are_few_numbers
from tasksupport._values import dump


class Client:
    """Runs scripts on a hive. It may be used from several threads at once."""

    _session: Session
    _calls: CallJobs
    _maps: "WeakSet[ScriptMap]"
    _maps_lock: threading.Lock
    _files: dict[object, ArgumentFiles]
    """By script and options."""

    def __init__(self) -> None:
        raise TypeError("a Client comes from hive.connect() or hive.local()")

    @classmethod
    def _open(cls, address: str | None, local: bool, slots: int | None) -> Self:
        client = cls.__new__(cls)
        client._session = open_session(address, local, slots)
        client._calls = CallJobs(client._session)
        client._maps, client._maps_lock = WeakSet(), threading.Lock()
        client._files = {}
        atexit.register(client.close)
        return client

    def run(self, script: StrPath, /, *args: object, **options: Unpack[JobOptions]) -> Any:
        """Returns the script's result, or raises `tasksupport.TaskError`."""
        if self._calls.in_callback:
            raise RuntimeError("a done-callback cannot wait for a task: use submit() there")
        future = self.submit(script, *args, **options)
        try:
            return future.result()
        except BaseException:
            stop(future)
            raise

    def submit(
        self, script: StrPath, /, *args: object, **options: Unpack[JobOptions]
    ) -> "Future[Any]":
        """Starts the script, and returns a future for its result."""
        self._session.check()
        _refuse_function(script)
        chosen = check_job_options(options) if options else {}
        key = os.getcwd(), os.fspath(script), repr(chosen) if chosen else ""
        if (files := self._files.get(key)) is None:
            if len(self._files) > OPEN_JOBS:
                self._files.clear()
            files = self._files[key] = self._argument_files(chosen)
        named = args if are_few_numbers(args) else files.attach(args)
        item = Item(*dump(named, self._session.values))
        describe = partial(self._describe, script, chosen, files)
        return self._calls.submit((files, files.version), describe, chosen, item)

    def map(
        self,
        script: StrPath,
        items: Iterable[object],
        /,
        *args: object,
        **options: Unpack[JobOptions],
    ) -> Generator[Any, None, None]:
        """Runs the script once per item, with `(item, *args)`, and yields the results in order.

        Items are read as needed. Closing the iterator, or an error, cancels the remaining tasks.
        """
        return self._plan_map(script, items, args, options).results()

    def share(self, value: object) -> object:
        """A stand-in to pass as an argument. The value crosses the network once per drone."""
        self._session.check()
        return self._session.blobs.share(value)

    def close(self) -> None:
        """Cancels unfinished tasks, and ends the connection and any embedded hive."""
        if self._session.inherited:
            return
        try:
            with self._maps_lock:
                maps = list(self._maps)
            for script_map in maps:
                script_map.close()
        finally:
            self._calls.close()
        atexit.unregister(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _plan_map(
        self,
        script: StrPath,
        items: Iterable[object],
        args: tuple[object, ...],
        options: JobOptions,
    ) -> ScriptMap:
        self._session.check()
        _refuse_function(script)
        chosen = check_job_options(options)
        files = self._argument_files(chosen)
        files.settle(items[:1] if isinstance(items, list | tuple) else ())
        _, spec = self._describe(script, chosen, files, args)
        script_map = ScriptMap(self._session, spec, items, chosen, files)
        with self._maps_lock:
            self._maps.add(script_map)
        return script_map

    def _argument_files(self, options: Options) -> ArgumentFiles:
        return ArgumentFiles(self._session.values, self._warn, "cwd" not in options)

    def _warn(self, text: str) -> None:
        self._session.notify(Notice("warning", text))

    def _describe(
        self,
        script: StrPath,
        options: Options,
        files: ArgumentFiles,
        trailing: tuple[object, ...] = (),
    ) -> tuple[Bundle, Spec]:
        values = self._session.values
        named = (*trailing, *files.for_bundle.copy())
        with saying_if_slow(lambda text: self._session.notify(Notice("info", text))):
            bundle = build(Path(script), options, Path(values.path), args=named, top=files.top)
        files.use_with(bundle)
        for notice in bundle.notices:
            self._warn(notice)
        dumped = dump(trailing, values) if trailing else (b"", ())
        spec = make_spec("calls", Path(script).name, bundle, options, dumped)
        return bundle, with_packages(spec, bundle, options, self._session)


def _refuse_function(script: object) -> None:
    if callable(script):
        raise TypeError("a client runs a script, given by its path: hive.Executor runs functions")


def connect(address: str | None = None) -> Client:
    """Connects to the hive at `address`; without one, to the hive found, or an embedded one."""
    return Client._open(address, False, None)


def local(slots: int | None = None) -> Client:
    """Starts a private hive on this machine, by default with a slot for each CPU."""
    return Client._open(None, True, slots)
