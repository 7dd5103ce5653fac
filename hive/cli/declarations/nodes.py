"""The commands that make this machine a node."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from hive.cli.declarations.politeness import PolitenessFlags
from hive.cli.flags import Flag, NetworkFlags, duration
from hive.errors import InputError
from tasksupport._options import check_amounts, check_size

MAX_GPUS = 1024
"""A drone keeps a list of its GPUs, so a mistyped count must not be taken at its word."""

Has = Annotated[
    list[str] | None,
    Flag(metavar="NAME=N", help="A resource that tasks may need, as in gpu=2. Repeatable."),
]
Memory = Annotated[
    str | None,
    Flag(metavar="SIZE", help="For all tasks together. [default: what the machine can spare]"),
]


def overlord(
    politeness: PolitenessFlags,
    network: NetworkFlags,
    port: Annotated[
        int | None,
        Flag(metavar="N", help="TCP port; 0 picks one. [default: the first free from 7420]"),
    ] = None,
    data_dir: Annotated[
        Path | None, Flag(metavar="DIR", help="For the journal. [default: under HIVE_HOME]")
    ] = None,
    slots: Annotated[
        int, Flag(metavar="N", min=0, help="Also run a drone here, with this many slots.")
    ] = 0,
    has: Has = None,
    memory: Memory = None,
    replicas: Annotated[int, Flag(metavar="N", min=1, help="Overlords that store each job.")] = 2,
    keep: Annotated[
        str, Flag(metavar="TIME", help="How long finished jobs are kept, as in 90m or 30d.")
    ] = "7d",
) -> None:
    """Join the ring of overlords, or start one."""
    from hive.cli.commands.nodes import DroneSettings, OverlordSettings, run_overlord

    own = DroneSettings(
        slots, resources_offered(has), _memory_offered(memory), politeness.resolve()
    )
    settings = OverlordSettings(port, data_dir, replicas, duration("--keep", keep))
    run_overlord(network.resolve(), settings, own)


def drone(
    politeness: PolitenessFlags,
    network: NetworkFlags,
    slots: Annotated[
        int | None, Flag(metavar="N", min=1, help="Tasks at once. [default: the CPUs allowed]")
    ] = None,
    has: Has = None,
    memory: Memory = None,
    idle_exit: Annotated[
        str | None, Flag(metavar="TIME", help="Exit after this long with no task, as in 10m.")
    ] = None,
) -> None:
    """Find the ring, and run its tasks."""
    from hive.cli.commands.nodes import DroneSettings, run_drone
    from hive.drone.capacity import allowed_cpus

    idle = None if idle_exit is None else duration("--idle-exit", idle_exit)
    settings = DroneSettings(
        slots or allowed_cpus(),
        resources_offered(has),
        _memory_offered(memory),
        politeness.resolve(),
    )
    run_drone(network.resolve(), settings, idle)


def resources_offered(texts: list[str] | None) -> tuple[tuple[str, int], ...]:
    """Parses `--has`, which is written as `--needs` is."""
    try:
        has = check_amounts("--has", ",".join(texts)) if texts else ()
    except ValueError as error:
        raise InputError(str(error)) from None
    if (gpus := dict(has).get("gpu", 0)) > MAX_GPUS:
        raise InputError(f"--has allows at most {MAX_GPUS:,} GPUs, not {gpus:,}")
    return has


def _memory_offered(text: str | None) -> int | None:
    try:
        return None if text is None else check_size("--memory", text)
    except ValueError as error:
        raise InputError(str(error)) from None


COMMANDS: tuple[Callable[..., None], ...] = (overlord, drone)
