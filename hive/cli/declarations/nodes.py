"""The commands that make this machine a node."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hive.cli.declarations.politeness import PolitenessFlags
from hive.cli.flags import NetworkFlags, duration, memory_offered, resources_offered

Has = Annotated[
    list[str] | None,
    Option(metavar="NAME=N", help="A resource that tasks may need, as in gpu=2. Repeatable."),
]
Memory = Annotated[
    str | None,
    Option(metavar="SIZE", help="For all tasks together. [default: what the machine can spare]"),
]


def overlord(
    politeness: PolitenessFlags,
    network: NetworkFlags,
    port: Annotated[
        int | None,
        Option(metavar="N", help="TCP port; 0 picks one. [default: the first free from 7420]"),
    ] = None,
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="For the journal. [default: under HIVE_HOME]")
    ] = None,
    slots: Annotated[
        int, Option(metavar="N", min=0, help="Also run a drone here, with this many slots.")
    ] = 0,
    has: Has = None,
    memory: Memory = None,
    replicas: Annotated[int, Option(metavar="N", min=1, help="Overlords that store each job.")] = 2,
    keep: Annotated[
        str, Option(metavar="TIME", help="How long finished jobs are kept, as in 90m or 30d.")
    ] = "7d",
) -> None:
    """Join the ring of overlords, or start one."""
    from hive.cli.commands.nodes import OverlordSettings, run_overlord

    plan = OverlordSettings(
        port,
        data_dir,
        slots,
        resources_offered(has),
        replicas,
        duration("--keep", keep),
        memory_offered(memory),
        politeness.resolve(),
    )
    run_overlord(network.resolve(), plan)


def drone(
    politeness: PolitenessFlags,
    network: NetworkFlags,
    slots: Annotated[
        int | None, Option(metavar="N", min=1, help="Tasks at once. [default: the CPUs allowed]")
    ] = None,
    has: Has = None,
    memory: Memory = None,
    idle_exit: Annotated[
        str | None, Option(metavar="TIME", help="Exit after this long with no task, as in 10m.")
    ] = None,
) -> None:
    """Find the ring, and run its tasks."""
    from hive.cli.commands.nodes import run_drone

    idle = None if idle_exit is None else duration("--idle-exit", idle_exit)
    run_drone(
        network.resolve(),
        slots,
        resources_offered(has),
        idle,
        memory_offered(memory),
        politeness.resolve(),
    )


COMMANDS = (overlord, drone)
