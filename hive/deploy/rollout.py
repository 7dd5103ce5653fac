"""The order in which `hive up` and `hive down` do things."""

from functools import partial
from ipaddress import ip_address
from typing import TypeVar

import msgspec
import trio

from hive.deploy.dependencies import HostPython
from hive.deploy.hosts import HostGroup, RemoteHost
from hive.deploy.release import Releases
from hive.deploy.requests import (
    HostSettings,
    LookAtHive,
    PreparedHost,
    PrepareHost,
    ReadLog,
    StartedNode,
    StartNode,
    Step,
    TidyHost,
    WaitForDrone,
)
from hive.errors import HiveError
from hive.limits import MIB

NEW_HIVE_OVERLORDS = 2
JOIN_SECONDS = 15.0

T = TypeVar("T")


class Rollout:
    """One `hive up`, on hosts that are connected."""

    def __init__(self, hosts: HostGroup, settings: HostSettings) -> None:
        self._hosts = hosts
        self._settings = settings
        self._releases = Releases()
        self._names: dict[str, str] = {}
        """Of the hosts, by account."""

    async def run(self, overlords: int | None) -> None:
        """No node is touched until every host has the release, so that versions mix only briefly.

        Drones go first, while the overlords that they know can still take their tasks back.
        """
        hosts = self._hosts
        await hosts.each(hosts.working, "installing", self._prepare)
        wanted = await self._overlords_wanted() if overlords is None else overlords
        await hosts.each(hosts.working, "starting the drone", partial(self._start, "drone"))
        await self._start_overlords(wanted, is_asked=overlords is not None)
        await hosts.each(hosts.working, "deleting old releases", self._tidy)
        await self._check_joined()

    async def _prepare(self, host: RemoteHost) -> None:
        described = await host.link.ask("describe", payload=await self._releases.packaging())
        python = msgspec.convert(described, HostPython)
        if (first := self._names.setdefault(python.account, host.name)) != host.name:
            raise HiveError(f"it is the same host as {first}: name it once")
        host.release, host.address = self._releases.name_for(python), python.address
        if not await host.link.ask("has", host.release):
            archives = await self._releases.archives_for(python, self._hosts.say)
            size = sum(map(len, archives)) / MIB
            self._hosts.say(f"{host.name}: installing {size:.0f} MiB for {python.python}")
            await host.link.ask("begin")
            for archive in archives:
                await host.link.ask("unpack", payload=archive)
            await host.link.ask("finish", host.release)
        prepared = await _step(host, PrepareHost(self._settings), PreparedHost)
        host.has_overlord, host.had_overlord = prepared.has_overlord, prepared.had_overlord
        for notice in prepared.notices:
            self._hosts.say(f"{host.name}: {notice}")

    async def _overlords_wanted(self) -> int:
        """A hive that has an overlord gets no more, and one that was taken down gets its own."""
        working = self._hosts.working
        if any(host.has_overlord for host in working) or await self._look(working, [], 0):
            return 0
        return sum(host.had_overlord for host in working) or NEW_HIVE_OVERLORDS

    async def _start(self, role: str, host: RemoteHost) -> None:
        host.nodes[role] = node = await _step(host, StartNode(self._settings, role), StartedNode)
        if node.change != "unchanged":
            self._hosts.say(f"{host.name}: {node.change} the {role}")

    async def _start_overlords(self, wanted: int, is_asked: bool) -> None:
        """One at a time, so that each can hand its jobs to the others."""
        count, hosts = 0, self._hosts.working
        for host in sorted(hosts, key=lambda host: (not host.has_overlord, not host.had_overlord)):
            if host.has_overlord or count < wanted:
                start = partial(self._start, "overlord")
                await self._hosts.each([host], "starting the overlord", start)
                count += not host.problem
            elif host.had_overlord and host.nodes["drone"].change == "started":
                self._hosts.say(
                    f"{host.name}: its former overlord was not started. "
                    f"To start it, with the jobs in its journal: hive up --overlords 1 {host.name}"
                )
        if is_asked and count > wanted:
            self._hosts.say(
                f"{count} of these hosts had an overlord already. To make one a drone only, "
                "run `hive down HOST` and then `hive up HOST`"
            )

    async def _tidy(self, host: RemoteHost) -> None:
        await _step(host, TidyHost(), type(None))

    async def _check_joined(self) -> None:
        hosts, deadline = self._hosts, trio.current_time() + JOIN_SECONDS

        async def learn_name(host: RemoteHost) -> None:
            step = WaitForDrone(deadline - trio.current_time())
            host.nodes["drone"].name = await _step(host, step, str)

        unnamed = [host for host in hosts.working if not host.nodes["drone"].name]
        await hosts.each(unnamed, "waiting for the drone to join", learn_name)
        names = [node.name for host in hosts.working for node in host.nodes.values() if node.name]
        overlords_first = sorted(hosts.working, key=lambda host: "overlord" not in host.nodes)
        joined = await self._look(overlords_first, names, JOIN_SECONDS)
        advice = "No overlord is within reach: add `--overlords 1`"
        if addresses := overlord_addresses(hosts):
            advice = (
                f"If broadcasts do not reach it, add `--connect {','.join(addresses)}`. "
                "`~/.local/bin/hive doctor` on that host says more"
            )

        async def explain(host: RemoteHost) -> None:
            for role, node in host.nodes.items():
                if node.name not in joined:
                    line = await _step(host, ReadLog(role), str)
                    logged = f"\nIts log ends: {line}" if line else ""
                    raise HiveError(f"its {role} has not joined the hive. {advice}{logged}")

        await hosts.each(hosts.working, "reading the log", explain)

    async def _look(self, hosts: list[RemoteHost], names: list[str], seconds: float) -> list[str]:
        """From the first host that can, since this machine may be outside their network."""
        found: list[str] = []

        async def look(host: RemoteHost) -> None:
            found.extend(await _step(host, LookAtHive(self._settings, names, seconds), list[str]))

        for host in hosts:
            await self._hosts.each([host], "looking for the hive's nodes, from", look)
            if not host.problem:
                break
        return found


async def remove_services(hosts: HostGroup) -> None:
    """Drones go first, then overlords one at a time, so that each has one to hand over to."""

    async def remove(role: str, host: RemoteHost) -> None:
        if await host.link.ask("remove_service", role):
            host.removed.append(role)

    await hosts.each(hosts.working, "stopping the drone", partial(remove, "drone"))
    for host in hosts.working:
        await hosts.each([host], "stopping the overlord", partial(remove, "overlord"))


def overlord_addresses(hosts: HostGroup) -> list[str]:
    """Of a host's addresses, the one that ssh used is the likeliest to be within reach."""
    addresses = []
    for host in hosts.all:
        if node := host.nodes.get("overlord"):
            own, _, port = node.address.rpartition(":")
            is_shared = "." in host.address and not ip_address(host.address).is_loopback
            addresses.append(f"{host.address if is_shared else own}:{port}")
    return addresses


async def _step(host: RemoteHost, step: Step, answer: type[T]) -> T:
    text = await host.link.ask("step", host.release, payload=msgspec.json.encode(step))
    return msgspec.json.decode(text, type=answer)
