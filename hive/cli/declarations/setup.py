"""The commands that set machines up."""

from typing import Annotated

from typer import Argument, Option

from hive.cli.flags import NetworkFlags

Hosts = Annotated[
    list[str],
    Argument(metavar="HOST...", help="As for ssh: a name, USER@NAME or ssh://NAME:PORT."),
]


def service(
    action: Annotated[str, Argument(metavar="ACTION", help="install, remove, restart or status.")],
    role: Annotated[str | None, Argument(metavar="ROLE", help="overlord or drone.")] = None,
    flags: Annotated[
        list[str] | None,
        Argument(metavar="[FLAGS]...", help="For install: those of `hive ROLE`."),
    ] = None,
) -> None:
    """Run a node in the background, now and at boot, without root."""
    from hive.cli.commands.service import change_service

    change_service(action, role, flags or [])


def up(
    network: NetworkFlags,
    hosts: Hosts,
    overlords: Annotated[
        int | None,
        Option(
            metavar="N",
            min=0,
            help="How many of the hosts also run an overlord. [default: 2 for a new hive]",
        ),
    ] = None,
    drone_flags: Annotated[
        str | None,
        Option(metavar="FLAGS", help="For the drones, as in '--slots 4'. [default: as before]"),
    ] = None,
    overlord_flags: Annotated[
        str | None, Option(metavar="FLAGS", help="For the overlords. [default: as before]")
    ] = None,
    python: Annotated[
        str | None, Option(metavar="PATH", help="The hosts' Python. [default: looked for]")
    ] = None,
    replace_key: Annotated[
        bool, Option("--replace-key", help="Take over hosts that have another hive's key.")
    ] = False,
) -> None:
    """Install this Hive and its key on hosts over ssh, and start their nodes. Also upgrades."""
    from hive.cli.commands.up import bring_up

    bring_up(network, hosts, overlords, drone_flags, overlord_flags, python, replace_key)


def down(hosts: Hosts) -> None:
    """Stop the nodes on hosts over ssh, and keep them from starting at boot."""
    from hive.cli.commands.up import take_down

    take_down(hosts)
