"""The commands that look after the hive as a whole."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hive.cli.flags import NetworkFlags


def status(
    network: NetworkFlags,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    watch: Annotated[bool, Option("--watch", help="Refresh every second, until Ctrl-C.")] = False,
) -> None:
    """Show the ring, its drones and their load."""
    from hive.cli.commands.status import show_status

    show_status(network, as_json, watch)


def drain(
    network: NetworkFlags,
    node: Annotated[
        str, Argument(metavar="NODE", help="A name from `hive status`, or a unique prefix.")
    ],
    wait: Annotated[bool, Option(help="Return only when the node has gone.")] = True,
) -> None:
    """Retire a node: it finishes what it runs, hands over the rest, and exits."""
    from hive.cli.commands.status import drain_node

    drain_node(network, node, wait)


Drones = Annotated[
    list[str] | None,
    Argument(metavar="[NODE]...", help="Drones or hosts. [default: this machine's drones]"),
]


def pause(
    network: NetworkFlags,
    nodes: Drones = None,
    wait: Annotated[bool, Option(help="Return only when the tasks have stopped.")] = True,
) -> None:
    """Have drones hand their tasks back, and take none until they are resumed."""
    from hive.cli.commands.pausing import set_paused

    set_paused(network, nodes or [], paused=True, wait=wait)


def resume(network: NetworkFlags, nodes: Drones = None) -> None:
    """Let paused drones take tasks again."""
    from hive.cli.commands.pausing import set_paused

    set_paused(network, nodes or [], paused=False)


def key(
    new: Annotated[
        str | None,
        Option("--set", metavar="KEY", help="Store this key. - reads it from stdin."),
    ] = None,
) -> None:
    """Print this machine's key, making one if there is none; or store one."""
    from hive.net.credentials import identity
    from hive.net.key import Key, ensure_key, key_path, store_key

    if new is None:
        own, _ = ensure_key()
        identity(own)
        print(own.text)
        return
    parsed = Key.parse(sys.stdin.readline(4096).strip() if new == "-" else new)
    backup = store_key(parsed)
    identity(parsed)
    kept = f"; the key it replaces is kept in {backup}" if backup else ""
    print(f"hive: stored the key in {key_path()}{kept}", file=sys.stderr)
    if os.environ.get("HIVE_KEY") not in (None, "", parsed.text):
        print("hive: HIVE_KEY is set to another key, and takes precedence", file=sys.stderr)


def dashboard(
    network: NetworkFlags,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="The page's TCP port; 0 picks one.")
    ] = 7418,
    listen: Annotated[
        str, Option(metavar="HOST", help="The page's address. It is served as plain HTTP.")
    ] = "127.0.0.1",
    token_file: Annotated[
        Path | None,
        Option(metavar="PATH", help="Keep the token in this file, which is made if missing."),
    ] = None,
) -> None:
    """Serve a live web page about the hive, and /metrics for Prometheus."""
    from hive.cli.output.terminal import Terminal
    from hive.dashboard.serve import run_dashboard

    with Terminal(quiet=False) as terminal:
        run_dashboard(network.resolve(), listen, port, token_file, terminal.info)


def doctor(network: NetworkFlags) -> None:
    """Check each step of joining a hive from this machine, and say what is in the way."""
    from hive.cli.commands.doctor import examine

    examine(network.resolve())


COMMANDS = (status, pause, resume, drain, key, dashboard, doctor)
