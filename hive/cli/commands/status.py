"""`hive status` and `hive drain`."""

import json
import sys
import time

from hive.cli.commands.connect import connect
from hive.cli.commands.pausing import ANSWER_SECONDS, POLL_SECONDS
from hive.cli.flags import NetworkFlags
from hive.cli.output.live_screen import REFRESH_SECONDS, show_live
from hive.cli.output.tables import table
from hive.cli.output.terminal import Terminal
from hive.client.session.session import Session
from hive.errors import HiveError, InputError
from hive.wire.messages import Drain, HiveStatus

EXPLAIN_SECONDS = 3.0
"""Most drains are over sooner. One that is not says what it waits for, at most this often."""


def show_status(network: NetworkFlags, as_json: bool, watch: bool) -> None:
    on_screen = watch and not as_json and sys.stdout.isatty()
    # A notice would be written across the screen, which says by itself when the hive is lost.
    with connect(network, quiet=on_screen) as (session, terminal):
        if on_screen:
            _watch_on_screen(session)
        elif watch:
            while True:
                text = _render(_get_status(session, terminal), as_json)
                terminal.line(1, text if as_json else f"{text}\n")
                time.sleep(REFRESH_SECONDS)
        else:
            terminal.line(1, _render(_get_status(session, terminal), as_json, indent=2))


def _get_status(session: Session, terminal: Terminal) -> HiveStatus:
    status = session.get_status()
    for name in status.unanswered:
        terminal.error(f"overlord {name} did not answer, so it and its drones are missing")
    return status


def drain_node(network: NetworkFlags, prefix: str, wait: bool) -> None:
    with connect(network) as (session, terminal):
        status = session.get_whole_status()
        name = _find_node(status, prefix)
        last = [o.name for o in status.overlords if o.name == name or not o.retiring] == [name]
        _ask_to_drain(session, name)
        if last:
            terminal.info(f"{name} is the only overlord: its jobs wait in its journal")
            return
        terminal.info(f"draining {name}")
        said, quiet_until = "", time.monotonic() + EXPLAIN_SECONDS
        while wait and name in _names(status := session.get_whole_status()):
            reason = _why_still_here(status, name)
            if reason and reason != said and time.monotonic() >= quiet_until:
                terminal.info(f"{name} is waiting for {reason}")
                said, quiet_until = reason, time.monotonic() + EXPLAIN_SECONDS
            time.sleep(POLL_SECONDS)


def _ask_to_drain(session: Session, name: str) -> None:
    """A drone is asked until it says that it is draining, as its link may be failing."""
    deadline = time.monotonic() + ANSWER_SECONDS
    while time.monotonic() < deadline:
        session.call(session.core.uplink.send, Drain(name))
        drones = session.get_whole_status().drones  # answered after the request is passed on
        if not any(drone.name == name and drone.state != "draining" for drone in drones):
            return
        time.sleep(POLL_SECONDS)
    raise HiveError(f"no answer from {name}: see `hive status`, and try again")


def _why_still_here(status: HiveStatus, name: str) -> str:
    """An overlord with `--slots` begins to leave only when its own drone has."""
    for overlord in status.overlords:
        if overlord.name == name and overlord.waiting_for:
            return overlord.waiting_for
    for drone in status.drones:
        if name in (drone.name, drone.overlord) and drone.state == "draining":
            tasks = f"{drone.running:,} running task{'s' * (drone.running != 1)} to end"
            return tasks if drone.running else "its results to be stored"
    return ""


def _names(status: HiveStatus) -> list[str]:
    return [o.name for o in status.overlords] + [d.name for d in status.drones]


def _find_node(status: HiveStatus, wanted: str) -> str:
    names = _names(status)
    found = [o.name for o in status.overlords if str(o.address) == wanted]
    found = found or [name for name in names if name == wanted]
    found = found or [name for name in names if wanted and name.startswith(wanted)]
    if not found:
        raise InputError(f"the hive has no node named {wanted!r}: `hive status` lists them")
    if len(found) > 1:
        raise InputError(f"{wanted!r} could be any of {', '.join(sorted(found))}")
    return found[0]


def _watch_on_screen(session: Session) -> None:
    before: tuple[float, dict[str, int]] | None = None

    def view() -> str:
        nonlocal before
        status = session.get_status(timeout=2 * REFRESH_SECONDS)
        now, counts = time.monotonic(), {d.name: d.finished for d in status.drones}
        then, earlier = before or (now - 1, counts)
        rate = sum(n - earlier.get(name, n) for name, n in counts.items()) / (now - then)
        before = now, counts
        return f"{_tables(status)}\n\n{rate:,.0f} tasks/s · Ctrl-C to quit"

    show_live(view)


def _render(status: HiveStatus, as_json: bool, indent: int | None = None) -> str:
    return json.dumps(_as_dict(status), indent=indent) if as_json else _tables(status)


def _tables(status: HiveStatus) -> str:
    overlords = [
        (
            o.name,
            str(o.address),
            str(sum(drone.overlord == o.name for drone in status.drones)),
            f"{o.queued:,}",
            f"{o.jobs:,}",
            o.version,
            "retiring" * o.retiring + (o.waiting_for and f": waiting for {o.waiting_for}"),
        )
        for o in status.overlords
    ]
    drones = [
        (
            d.name,
            d.overlord,
            d.offer.system,
            f"{d.running}/{d.offer.slots}",
            f"{d.finished:,}",
            d.version,
            d.state,
            d.trouble or d.reason or " ".join(f"{name}={amount}" for name, amount in d.offer.has),
        )
        for d in status.drones
    ]
    ring = table(("OVERLORD", "ADDRESS", "DRONES", "QUEUED", "JOBS", "VERSION", ""), overlords)
    if not drones:
        return f"{ring}\n\nNo drones yet: start `hive drone` on any machine that has the key."
    headings = "DRONE", "OVERLORD", "OS", "BUSY", "FINISHED", "VERSION", "STATE", ""
    return f"{ring}\n\n{table(headings, drones)}"


def _as_dict(status: HiveStatus) -> dict[str, object]:
    return {
        "overlords": [
            {
                "name": o.name,
                "address": str(o.address),
                "successor": o.successor,
                "predecessor": o.predecessor,
                "queued": o.queued,
                "jobs": o.jobs,
                "retiring": o.retiring,
                "version": o.version,
            }
            for o in status.overlords
        ],
        "drones": [
            {
                "name": d.name,
                "overlord": d.overlord,
                "slots": d.offer.slots,
                "memory": d.offer.memory,
                "running": d.running,
                "finished": d.finished,
                "has": dict(d.offer.has),
                "os": d.offer.system,
                "pythons": list(d.offer.pythons),
                "trouble": d.trouble,
                "version": d.version,
                "state": d.state,
                "reason": d.reason,
            }
            for d in status.drones
        ],
    }
