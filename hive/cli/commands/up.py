"""`hive up` and `hive down`."""

import os
import shlex
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace

import trio

from hive.cli.flags import NetworkFlags
from hive.cli.output.tables import printable, table
from hive.deploy.hosts import MAX_HOSTS, HostGroup, RemoteHost
from hive.deploy.members import nodes_in_reach
from hive.deploy.requests import HostSettings
from hive.deploy.rollout import Rollout, overlord_addresses, remove_services
from hive.errors import HiveError, InputError
from hive.net.key import ensure_key, key_path
from hive.settings import Network, parse_address
from hive.system.descriptors import allow_descriptors


def bring_up(
    network: NetworkFlags,
    names: list[str],
    overlords: int | None,
    drone_flags: str | None,
    overlord_flags: str | None,
    python: str | None,
    replace_key: bool,
) -> None:
    own_network, hosts = network.resolve(), _group(names)
    if overlords is not None and overlords > len(hosts.all):
        raise InputError(f"--overlords {overlords} needs that many hosts, not {len(hosts.all)}")
    given = {"drone": drone_flags, "overlord": overlord_flags}
    flags = {role: _split(role, text) for role, text in given.items() if text is not None}
    key, is_new = ensure_key()
    if is_new:
        _say(f"made a key for a new hive, in {key_path()}")
    rollout = Rollout(hosts, HostSettings(key.text, replace_key, flags, _variables(network)))
    _work_on(hosts, python, lambda: rollout.run(overlords))
    _check_from_here(hosts, own_network)
    for host in hosts.working:
        if why_not := host.nodes["drone"].why_not:
            _say(f"{host.name}: its nodes will not start again after a reboot ({why_not})")
    print(table(("HOST", "OVERLORD", "DRONE", "RELEASE", "STARTS"), [*map(_row, hosts.all)]))
    _raise_for_failures(hosts)


def take_down(names: list[str]) -> None:
    hosts = _group(names)
    _work_on(hosts, None, lambda: remove_services(hosts))
    for host in hosts.all:
        if host.removed:
            print(f"{host.name}: stopped and removed the {' and the '.join(host.removed)}")
        elif not host.problem:
            print(f"{host.name}: no service was installed")
    _raise_for_failures(hosts)


def _group(names: list[str]) -> HostGroup:
    allow_descriptors(8 * MAX_HOSTS)
    return HostGroup(names, _say)


def _split(role: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"--{role}-flags: {str(error).lower()}") from None


def _variables(network: NetworkFlags) -> dict[str, str]:
    """The settings that a whole hive shares. HIVE_CONNECT and HIVE_BIND are this machine's own."""
    variables = {} if network.connect is None else {"HIVE_CONNECT": network.connect}
    shared = {"HIVE_DISCOVERY_PORT": network.discovery_port, "HIVE_DEAD_AFTER": network.dead_after}
    for name, flag in shared.items():
        if value := flag or os.environ.get(name):
            variables[name] = str(value)
    return variables


def _work_on(hosts: HostGroup, python: str | None, work: Callable[[], Awaitable[None]]) -> None:
    may_ask = os.isatty(0) or os.isatty(2) or "SSH_ASKPASS" in os.environ

    async def main() -> None:
        async with hosts.connected(python, may_ask):
            await work()

    try:
        trio.run(main)
    except BaseExceptionGroup as group:
        if group.subgroup(KeyboardInterrupt) is None:
            raise
        _say("interrupted: run the same command again to finish")
        sys.exit(130)


def _check_from_here(hosts: HostGroup, network: Network) -> None:
    """Now that ssh has logged out, which ends all of a user's processes on some machines."""
    names = [node.name for host in hosts.working for node in host.nodes.values()]
    if not names:
        return
    addresses = overlord_addresses(hosts)
    found = nodes_in_reach(network, names, 3)
    if set(found).isdisjoint(names) and addresses:
        direct = replace(network, connect=tuple(map(parse_address, addresses)))
        if found := nodes_in_reach(direct, names, 3):
            _say(f"to use the hive from this machine, set HIVE_CONNECT={','.join(addresses)}")
    if set(found).isdisjoint(names):
        _say("the nodes joined, but this machine cannot reach them now: `hive doctor` says why")
        return
    for host in hosts.working:
        for role, node in host.nodes.items():
            if node.name not in found and not host.problem:
                hosts.fail(
                    host,
                    f"its {role} joined, and left when ssh logged out. If the host ends a user's "
                    "processes at logout, an administrator can run `loginctl enable-linger USER`",
                )


def _row(host: RemoteHost) -> list[str]:
    overlord, drone = (host.nodes.get(role) for role in ("overlord", "drone"))
    changes = [node.change if node else "-" for node in (overlord, drone)]
    starts = "FAILED" if host.problem or not drone else drone.starts or "not by itself"
    return [host.name, *changes, host.release if drone else "-", starts]


def _raise_for_failures(hosts: HostGroup) -> None:
    if failed := [host.name for host in hosts.all if host.problem]:
        sys.stdout.flush()
        raise HiveError(f"{len(failed)} of {len(hosts.all)} failed: {', '.join(failed)}")


def _say(text: str) -> None:
    """What a host says must not steer the terminal."""
    print("hive: " + "\n      ".join(map(printable, text.splitlines())), file=sys.stderr)
