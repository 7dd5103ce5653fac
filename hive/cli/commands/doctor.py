"""`hive doctor`: takes the steps by which a node joins, and reports on each."""

import os
from collections.abc import Collection
from typing import Literal

import trio

from hive import settings
from hive.errors import NO_KEY, HiveError, ProtocolError
from hive.net import tls
from hive.net.discovery import Discovery
from hive.net.interfaces import bound_address, interfaces, not_here
from hive.net.key import Key, key_path, load_key
from hive.system.firewall import firewall_note
from hive.wire import codec, versions
from hive.wire.messages import Welcome
from hive.wire.tasks import Address, is_loopback
from hive.wire.world import Loss

PROBE_PAUSE = 0.25
PROBES = 12
"""Three seconds of broadcasts in all, as long as a client looks for a hive."""
PROBES_AFTER_AN_ANSWER = 2
"""Gives the other overlords time to answer too."""
ADDRESSES = 64
"""Bounds the connections that one examination opens."""
_CANNOT_JOIN = "this machine cannot join a hive"

Mark = Literal["ok", "note", "PROBLEM"]


def examine(network: settings.Network) -> None:
    """Raises unless a node started here, with these settings, would reach an overlord."""
    key = _check_key()
    _check_interfaces(network)
    addresses = network.connect or trio.run(_broadcast, key, network)
    if not (key and trio.run(_call_all, addresses, key, network)):
        raise HiveError(_CANNOT_JOIN)
    print("This machine can join the hive.")


def _say(mark: Mark, topic: str, text: str) -> None:
    print(f"{mark:<8} {topic:<10} {text}", flush=True)


def _check_key() -> Key | None:
    try:
        key = load_key()
    except HiveError as error:
        _say("PROBLEM", "key", str(error))
        return None
    if key is None:
        _say("PROBLEM", "key", NO_KEY)
    else:
        _say("ok", "key", f"from {'HIVE_KEY' if os.environ.get('HIVE_KEY') else key_path()}")
    return key


def _check_interfaces(network: settings.Network) -> None:
    bound = bound_address(network.bind) if network.bind else None
    if bound and ":" in bound:
        _say("note", "network", f"{bound} is an IPv6 address, so only --connect finds a hive")
        return
    found = interfaces(bound)
    shared = [str(interface) for interface in found if not interface.ip.is_loopback]
    if bound and not found:
        _say("PROBLEM", "network", str(not_here(bound)))
        raise HiveError(_CANNOT_JOIN)
    if shared:
        _say("ok", "network", ", ".join(shared))
        if note := firewall_note():
            _say("note", "firewall", note)
    elif bound:
        _say("note", "network", f"--bind or HIVE_BIND is {bound}: other machines are out of reach")
    else:
        _say("note", "network", "no IPv4 address but loopback: other machines are out of reach")


async def _broadcast(key: Key | None, network: settings.Network) -> tuple[Address, ...]:
    # Any key will do for learning that there are hives about.
    discovery = Discovery(key or Key.generate(), network)
    answer = (lambda: None) if key else None  # takes the shared UDP port, as a node has to
    found: set[Address] = set()
    async with trio.open_nursery() as nursery:
        await nursery.start(discovery.run, answer)
        left = PROBES
        while left:
            discovery.probe(found.add)
            await trio.sleep(PROBE_PAUSE)
            left = min(left - 1, PROBES_AFTER_AN_ANSWER if found else PROBES)
        nursery.cancel_scope.cancel()
    _report_answers(discovery, len(found), network.discovery_port, keyless=key is None)
    return tuple(sorted(found)[:ADDRESSES])


def _report_answers(discovery: Discovery, found: int, port: int, keyless: bool) -> None:
    mark: Mark = "note" if found or discovery.other_versions else "PROBLEM"
    if found:
        _say("ok", "discovery", f"a broadcast on UDP port {port} was answered")
    for host, version in sorted(discovery.other_versions.items()):
        _say("PROBLEM", "version", versions.mismatch(host, version))
    if discovery.denied:
        _say(mark, "discovery", f"cannot broadcast; {discovery.denied}")
    hosts = ", ".join(sorted(discovery.other_keys))
    if hosts and keyless:
        _say("note", "discovery", f"there is a hive at {hosts}")
    elif hosts:
        advice = "to join that one, run `hive key` there, and `hive key --set KEY` here"
        _say(mark, "discovery", f"the hive at {hosts} has another key: {advice}")
    elif mark == "PROBLEM" and not discovery.denied:
        _say(
            mark,
            "discovery",
            f"nothing answered a broadcast on UDP port {port}. Check that `hive overlord` is "
            "running with the same --discovery-port, that its firewall lets that port in, and "
            "that this one lets the answers in. Broadcasts do not cross routers or most VPNs: "
            "name an overlord with --connect HOST:PORT",
        )


async def _call_all(addresses: Collection[Address], key: Key, network: settings.Network) -> bool:
    credentials = tls.Credentials(key)
    places: dict[str, list[Address]] = {}
    troubles: dict[Address, str] = {}

    async def call(address: Address) -> None:
        troubles[address] = _blocked(address, f"{address} does not answer", network)
        with trio.move_on_after(network.dead_after):
            try:
                name = await _ask_name(address, credentials, network.bind)
            except tls.ChannelError as error:
                shut = error.loss in (Loss.REFUSED, Loss.UNREACHABLE)
                troubles[address] = _blocked(address, str(error), network) if shut else str(error)
            except ProtocolError as error:
                troubles[address] = f"{address} is not an overlord: {error}"
            else:
                places.setdefault(name, []).append(address)
                del troubles[address]

    async with trio.open_nursery() as nursery:
        for address in set(addresses):
            nursery.start_soon(call, address)
    for name, found in sorted(places.items()):
        _say("ok", "overlord", f"{name} at {', '.join(map(str, sorted(found)))}")
    for _, trouble in sorted(troubles.items()):
        _say("PROBLEM", "overlord", trouble)
    return bool(places)


def _blocked(address: Address, reason: str, network: settings.Network) -> str:
    firewall = f"that its firewall lets TCP port {address.port} in"
    if network.connect:
        also = "" if is_loopback(address.host) else f", and {firewall}"
        return f"{reason}. Check that `hive overlord` runs there{also}"
    return (
        f"discovery found an overlord, but its port is unreachable ({reason}). "
        f"Check {firewall}, and that this machine has a route to it. "
        "If it runs Windows, `hive doctor` there tells how to open its firewall"
    )


async def _ask_name(address: Address, credentials: tls.Credentials, bind: str | None) -> str:
    channel = await tls.connect(address, credentials, "link", bind)
    frames = codec.FrameReader()
    try:
        while data := await channel.receive():
            frames.feed(data)
            while (payload := frames.next()) is not None:
                if isinstance(message := codec.unpack_message(payload), Welcome):
                    return message.name
    finally:
        channel.close()
    raise tls.ChannelError(Loss.CLOSED, f"{address} closed the connection: it may be stopping")
