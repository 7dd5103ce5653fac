"""`hive pause` and `hive resume`."""

import time

from hive.cli.commands.connect import connect
from hive.cli.flags import NetworkFlags
from hive.cli.output.terminal import Terminal
from hive.client.session.session import Session
from hive.errors import HiveError, InputError
from hive.locks import machine_id
from hive.runtime import host_label
from hive.wire.messages import PAUSED_BY_COMMAND, DroneState, HiveStatus, Pause

ANSWER_SECONDS = 15.0
"""Long enough for a drone that has lost its overlord to find another."""
POLL_SECONDS = 0.2


def set_paused(network: NetworkFlags, nodes: list[str], paused: bool, wait: bool = False) -> None:
    with connect(network) as (session, terminal):
        status, wanted = session.get_whole_status(), nodes or ["localhost"]
        names = sorted({drone.name for node in wanted for drone in find_drones(status, node)})
        drones = _ask_until_done(session, names, paused)
        if wait:
            _await_hand_back(session, terminal, drones)
        for drone in drones:
            terminal.info(f"{drone.name} {_describe(drone, paused)}")
        if silent := sorted(set(names).difference(drone.name for drone in drones)):
            raise HiveError(f"no answer from {', '.join(silent)}: see `hive status`, and try again")


def find_drones(status: HiveStatus, wanted: str) -> list[DroneState]:
    """By a drone's name, by a host name, or by the start of one of those."""
    if wanted == "localhost":
        if found := [drone for drone in status.drones if drone.machine == machine_id()]:
            return found
        raise InputError("the hive has no drone on this machine: name one from `hive status`")
    found = [drone for drone in status.drones if drone.name == wanted]
    found = found or [drone for drone in status.drones if _host(drone) == host_label(wanted)]
    if not found and any(overlord.name == wanted for overlord in status.overlords):
        raise InputError(f"{wanted} is an overlord, which runs no tasks: name a drone or a host")
    if not found and wanted:
        found = [drone for drone in status.drones if drone.name.startswith(wanted.lower())]
    if not found:
        raise InputError(
            f"the hive has no drone or host named {wanted!r}: `hive status` lists them"
        )
    if len({drone.machine for drone in found}) > 1:
        names = ", ".join(sorted(drone.name for drone in found))
        raise InputError(f"{wanted!r} could be any of {names}, which are on different machines")
    return found


def _host(drone: DroneState) -> str:
    return drone.name.rpartition("-")[0]


def _ask_until_done(session: Session, names: list[str], paused: bool) -> list[DroneState]:
    """Returns the drones that have done it. A request is lost if its drone is changing overlord."""
    done: dict[str, DroneState] = {}
    deadline = time.monotonic() + ANSWER_SECONDS
    while len(done) < len(names) and time.monotonic() < deadline:
        for name in names:
            if name not in done:
                session.call(session.core.uplink.send, Pause(name, paused))
        time.sleep(POLL_SECONDS)
        for drone in session.get_status().drones:
            if drone.name in names and (drone.reason == PAUSED_BY_COMMAND) == paused:
                done[drone.name] = drone
    return [done[name] for name in names if name in done]


def _await_hand_back(session: Session, terminal: Terminal, drones: list[DroneState]) -> None:
    """It ends too if somebody resumes them meanwhile."""
    names, told = {drone.name for drone in drones}, False
    while running := sum(
        drone.running
        for drone in drones
        if drone.name in names and drone.reason == PAUSED_BY_COMMAND
    ):
        if not told:
            told = True
            terminal.info(f"waiting for {running:,} task{'s' * (running != 1)} to stop")
        time.sleep(POLL_SECONDS)
        drones = list(session.get_whole_status().drones)


def _describe(drone: DroneState, paused: bool) -> str:
    if paused:
        return "is paused until `hive resume`"
    if drone.reason:
        return f"will take tasks when its machine is idle; for now {drone.reason}"
    return f"is {drone.state}"
