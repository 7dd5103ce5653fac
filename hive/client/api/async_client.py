"""The client for trio programs."""

from collections.abc import AsyncIterator, Generator, Iterable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Self, Unpack

import trio

from hive.client.api.client import Client
from hive.client.api.future import stop
from hive.client.api.script_map import ScriptMap
from hive.client.options import JobOptions, StrPath
from hive.client.session.idle_threads import end_idle_threads

_END = object()


class AsyncFuture:
    """A task that has been started. Await it, or its `result()`."""

    _future: "Future[Any]"
    _done: trio.Event

    def __init__(self) -> None:
        raise TypeError("an AsyncFuture comes from AsyncClient.submit()")

    @classmethod
    def _of(cls, future: "Future[Any]") -> Self:
        self = cls.__new__(cls)
        self._future, self._done = future, trio.Event()
        token, done = trio.lowlevel.current_trio_token(), self._done

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(done.set)

        future.add_done_callback(wake)
        return self

    async def result(self) -> Any:
        await self._done.wait()
        return self._future.result()

    def __await__(self) -> Generator[Any, None, Any]:
        return self.result().__await__()

    def done(self) -> bool:
        return self._future.done()

    def cancel(self) -> bool:
        return self._future.cancel()


class AsyncClient:
    """`hive.Client`, with every wait made a checkpoint."""

    _client: Client

    def __init__(self) -> None:
        raise TypeError("an AsyncClient comes from hive.open_client()")

    async def run(self, script: StrPath, /, *args: object, **options: Unpack[JobOptions]) -> Any:
        """Cancelling the call stops the task."""
        future = await self.submit(script, *args, **options)
        try:
            return await future
        except BaseException:
            stop(future._future)
            raise

    async def submit(
        self, script: StrPath, /, *args: object, **options: Unpack[JobOptions]
    ) -> AsyncFuture:
        submit = partial(self._client.submit, script, *args, **options)
        return AsyncFuture._of(await trio.to_thread.run_sync(submit))

    def map(
        self,
        script: StrPath,
        items: Iterable[object],
        /,
        *args: object,
        **options: Unpack[JobOptions],
    ) -> "_AsyncResults":
        """Use with `async for`. Leaving the loop, or cancelling it, cancels the remaining tasks."""
        return _AsyncResults(partial(self._client._plan_map, script, items, args, options))

    async def share(self, value: object) -> object:
        return await trio.to_thread.run_sync(self._client.share, value)


class _AsyncResults:
    """The results of a map. It is no async generator, since trio warns when `break` leaves one."""

    def __init__(self, plan: "partial[ScriptMap]") -> None:
        self._plan = plan
        self._started: tuple[ScriptMap, Generator[Any, None, None]] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        if self._started is None:
            planned = await trio.to_thread.run_sync(self._plan)
            self._started = planned, planned.results()
        script_map, results = self._started
        try:
            if script_map.ready:
                await trio.lowlevel.checkpoint()
                return next(results)
            result = await trio.to_thread.run_sync(next, results, _END, abandon_on_cancel=True)
        except trio.Cancelled:
            script_map.close()
            raise
        if result is _END:
            raise StopAsyncIteration
        return result

    async def aclose(self) -> None:
        """Cancels the remaining tasks."""
        if self._started:
            self._started[0].close()
        await trio.lowlevel.checkpoint()


@asynccontextmanager
async def open_client(
    address: str | None = None, *, local: bool = False, slots: int | None = None
) -> AsyncIterator[AsyncClient]:
    """Chooses a hive as `hive.connect` does; with `local`, as `hive.local` does."""
    client = AsyncClient.__new__(AsyncClient)
    client._client = await trio.to_thread.run_sync(Client._open, address, local, slots)
    try:
        yield client
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(client._client.close)
        end_idle_threads()
