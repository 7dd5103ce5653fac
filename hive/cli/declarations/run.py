"""The commands that start a job."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from hive.cli.flags import EmbeddedFlags, FormatFlag, JobFlags, NetworkFlags, SourceFlags

Script = Annotated[Path, Argument(metavar="SCRIPT", help="The Python script.", readable=False)]
Args = Annotated[
    list[str] | None, Argument(metavar="[ARGS]...", help="All that follows SCRIPT is passed to it.")
]


def run(
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: Script,
    args: Args = None,
    format_: FormatFlag = None,
) -> None:
    """Run a script on the hive, and print its output and its result."""
    from hive.cli.commands.run import start

    raise Exit(
        start(script, args or [], None, job, embedded, network, detach=False, format_=format_)
    )


def map_(
    source: SourceFlags,
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: Script,
    args: Args = None,
    format_: FormatFlag = None,
    detach: Annotated[
        bool, Option("--detach", help="Print the job's id once it is stored, and exit.")
    ] = False,
) -> None:
    """Run a script once per item, and print a line of JSON for each."""
    from hive.cli.commands.run import start
    from hive.cli.commands.sources import open_source

    raise Exit(
        start(
            script,
            args or [],
            open_source(source, script, args or []),
            job,
            embedded,
            network,
            detach,
            format_,
        )
    )


def submit(
    source: SourceFlags,
    job: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    script: Script,
    args: Args = None,
    format_: FormatFlag = None,
) -> None:
    """Start a script on the hive, and print the job's id."""
    from hive.cli.commands.run import start

    if source != SourceFlags():
        map_(source, job, embedded, network, script, args, format_, detach=True)
    raise Exit(
        start(script, args or [], None, job, embedded, network, detach=True, format_=format_)
    )


COMMANDS: tuple[Callable[..., None], ...] = (run, map_, submit)
