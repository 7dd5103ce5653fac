"""A group of hosts, on which work is done side by side, and of which any may fail alone."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import trio

from hive.deploy.requests import StartedNode
from hive.deploy.ssh import NeedsAnswer, SshLink, check_host_name
from hive.errors import HiveError, InputError

MAX_HOSTS = 200
"""Each keeps an ssh process, and four descriptors, for the whole command."""
AT_ONCE = 8
"""By default, the sshd of a jump host turns logins away once ten are under way."""
NOTICE_SECONDS = 15.0


@dataclass
class RemoteHost:
    """One of the hosts, and what has become of it."""

    name: str
    link: SshLink
    problem: str = ""
    """Once it has one, it is left alone."""
    release: str = ""
    address: str = ""
    has_overlord: bool = False
    had_overlord: bool = False
    """These two are as in `PreparedHost`."""
    nodes: dict[str, StartedNode] = field(default_factory=dict)
    """By role."""
    removed: list[str] = field(default_factory=list)


class HostGroup:
    """The hosts of one command."""

    def __init__(self, names: Sequence[str], say: Callable[[str], None]) -> None:
        for name in names:
            check_host_name(name)
        if len(set(names)) > MAX_HOSTS:
            raise InputError(f"give at most {MAX_HOSTS} hosts at a time, not {len(set(names)):,}")
        self.all = [RemoteHost(name, SshLink(name)) for name in dict.fromkeys(names)]
        self.say = say
        self._limit = trio.CapacityLimiter(AT_ONCE)

    @property
    def working(self) -> list[RemoteHost]:
        return [host for host in self.all if not host.problem]

    @asynccontextmanager
    async def connected(self, python: str | None, may_ask: bool) -> AsyncIterator[None]:
        """Hosts that have a question come last and one by one, so that prompts do not mix."""
        asking = []

        async def connect(host: RemoteHost) -> None:
            try:
                await host.link.open(python, may_ask=False)
            except NeedsAnswer as error:
                if not may_ask:
                    raise HiveError(
                        f"{error}. Run this in a terminal, where ssh can ask, "
                        f"or make `ssh {host.name}` work without a question"
                    ) from None
                asking.append(host.name)

        try:
            await self.each(self.all, "logging in", connect)
            for host in (host for host in self.all if host.name in asking):
                await host.link.close()
                host.link = SshLink(host.name)
                try:
                    await host.link.open(python, may_ask=True)
                except HiveError as error:
                    self.fail(host, str(error))
            yield
        finally:
            async with trio.open_nursery() as nursery:
                for host in self.all:
                    nursery.start_soon(host.link.close)

    async def each(
        self, hosts: Iterable[RemoteHost], doing: str, work: Callable[[RemoteHost], Awaitable[None]]
    ) -> None:
        """`doing` says what takes long, if it does."""
        unfinished = list(hosts)

        async def attempt(host: RemoteHost) -> None:
            async with self._limit:
                try:
                    await work(host)
                except HiveError as error:
                    self.fail(host, str(error))
            unfinished.remove(host)

        async def explain() -> None:
            while True:
                await trio.sleep(NOTICE_SECONDS)
                self.say(f"still {doing}: {', '.join(host.name for host in unfinished)}")

        async with trio.open_nursery() as notices:
            notices.start_soon(explain)
            async with trio.open_nursery() as nursery:
                for host in unfinished:
                    nursery.start_soon(attempt, host)
            notices.cancel_scope.cancel()

    def fail(self, host: RemoteHost, problem: str) -> None:
        host.problem = problem
        self.say(f"{host.name}: {problem}")
