"""The commands that start a job."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from hive.cli.flags import (
    EmbeddedFlags,
    Flag,
    FormatFlag,
    JobFlags,
    NetworkFlags,
    Positional,
    SourceFlags,
)

FirstWord = Annotated[
    str,
    Positional(
        metavar="COMMAND",
        help="A Python script, a program, `python`, or `-m MODULE`. Hive's options go before it.",
    ),
]
Args = Annotated[
    list[str] | None, Positional(metavar="[ARGS]...", help="All that follows is passed to it.")
]
Shell = Annotated[bool, Flag("--shell", help="The command is one string for the shell.")]


def run(
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: FirstWord,
    args: Args = None,
    shell: Shell = False,
    format_: FormatFlag = None,
) -> None:
    """Run a script or a command on the hive, and print its output and its result."""
    from hive.cli.commands.run import start

    words = [script, *(args or [])]
    sys.exit(start(words, shell, None, job, embedded, network, detach=False, format_=format_))


def map_(
    source: SourceFlags,
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: FirstWord,
    args: Args = None,
    shell: Shell = False,
    format_: FormatFlag = None,
    detach: Annotated[
        bool, Flag("--detach", help="Print the job's id once it is stored, and exit.")
    ] = False,
) -> None:
    """Run a script or a command once per item, and print the results in order.

    A command takes GNU parallel's placeholders, and an item's values by their names in braces.
    With no placeholder, the item is its last argument.
    """
    from hive.cli.commands.run import start
    from hive.cli.commands.sources import open_source

    items = open_source(source, Path(script), args or [])
    sys.exit(start([script, *(args or [])], shell, items, job, embedded, network, detach, format_))


def submit(
    source: SourceFlags,
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: FirstWord,
    args: Args = None,
    shell: Shell = False,
    format_: FormatFlag = None,
) -> None:
    """Start a script or a command on the hive, and print the job's id."""
    from hive.cli.commands.run import start

    if source != SourceFlags():
        map_(source, job, embedded, network, script, args, shell, format_, detach=True)
    words = [script, *(args or [])]
    sys.exit(start(words, shell, None, job, embedded, network, detach=True, format_=format_))


COMMANDS: tuple[Callable[..., None], ...] = (run, map_, submit)
