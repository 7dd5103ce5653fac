"""`hive status` and `hive drain`."""

import json
import sys
import time

from hive.cli.flags import NetworkFlags
from hive.cli.output.tables import table
from hive.cli.output.terminal import Terminal
from hive.client.session.session import Session
from hive.errors import InputError
from hive.wire.messages import Drain, HiveStatus

REFRESH_SECONDS = 1.0


def show_status(network: NetworkFlags, as_json: bool, watch: bool) -> None:
    with Session(network.resolve(), "remote", Terminal(False).notice) as session:
        if not watch:
            print(_render(session.survey(), as_json, indent=2))
        elif as_json or not sys.stdout.isatty():
            while True:
                print(
                    _render(session.survey(), as_json), end="\n" if as_json else "\n\n", flush=True
                )
                time.sleep(REFRESH_SECONDS)
        else:
            _watch_on_screen(session)


def drain_node(network: NetworkFlags, prefix: str, wait: bool) -> None:
    terminal = Terminal(False)
    with Session(network.resolve(), "remote", terminal.notice) as session:
        census = session.survey()
        name = _find_node(census, prefix)
        last = [overlord.name for overlord in census.overlords] == [name]
        session.call(session.core.uplink.send, Drain(name))
        session.survey()  # the answer comes after the request has been passed on
        if last:
            terminal.notice(f"{name} is the only overlord: its jobs wait in its journal")
            return
        terminal.notice(f"draining {name}")
        while wait and name in _names(session.survey()):
            time.sleep(0.2)


def _names(census: HiveStatus) -> list[str]:
    return [o.name for o in census.overlords] + [d.name for d in census.drones]


def _find_node(census: HiveStatus, wanted: str) -> str:
    names = _names(census)
    found = [o.name for o in census.overlords if str(o.address) == wanted]
    found = found or [name for name in names if name == wanted]
    found = found or [name for name in names if wanted and name.startswith(wanted)]
    if not found:
        raise InputError(f"the hive has no node named {wanted!r}: `hive status` lists them")
    if len(found) > 1:
        raise InputError(f"{wanted!r} could be any of {', '.join(sorted(found))}")
    return found[0]


def _watch_on_screen(session: Session) -> None:
    from rich.live import Live
    from rich.text import Text

    session.notify = lambda text: None
    before: tuple[float, dict[str, int]] | None = None
    with Live(screen=True, auto_refresh=False) as live:
        while True:
            try:
                census = session.survey(timeout=2 * REFRESH_SECONDS)
            except TimeoutError:
                live.update(Text("No overlord is within reach. Waiting for one…"), refresh=True)
                continue
            now, counts = time.monotonic(), {d.name: d.finished for d in census.drones}
            then, earlier = before or (now - 1, counts)
            rate = sum(n - earlier.get(name, n) for name, n in counts.items()) / (now - then)
            before = now, counts
            text = f"{_tables(census)}\n\n{rate:,.0f} tasks/s · Ctrl-C to quit"
            live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)
            time.sleep(REFRESH_SECONDS)


def _render(census: HiveStatus, as_json: bool, indent: int | None = None) -> str:
    return json.dumps(_as_dict(census), indent=indent) if as_json else _tables(census)


def _tables(census: HiveStatus) -> str:
    overlords = [
        (
            o.name,
            str(o.address),
            str(sum(drone.overlord == o.name for drone in census.drones)),
            f"{o.queued:,}",
            f"{o.jobs:,}",
            "retiring" * o.retiring,
        )
        for o in census.overlords
    ]
    drones = [
        (
            d.name,
            d.overlord,
            f"{d.running}/{d.offer.slots}",
            f"{d.finished:,}",
            d.trouble or " ".join(f"{name}={amount}" for name, amount in d.offer.has),
        )
        for d in census.drones
    ]
    ring = table(("OVERLORD", "ADDRESS", "DRONES", "QUEUED", "JOBS", ""), overlords)
    if not drones:
        return f"{ring}\n\nNo drones yet: start `hive drone` on any machine that has the key."
    return f"{ring}\n\n{table(('DRONE', 'OVERLORD', 'BUSY', 'FINISHED', ''), drones)}"


def _as_dict(census: HiveStatus) -> dict[str, object]:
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
            }
            for o in census.overlords
        ],
        "drones": [
            {
                "name": d.name,
                "overlord": d.overlord,
                "slots": d.offer.slots,
                "running": d.running,
                "finished": d.finished,
                "has": dict(d.offer.has),
                "pythons": list(d.offer.pythons),
                "trouble": d.trouble,
            }
            for d in census.drones
        ],
    }
