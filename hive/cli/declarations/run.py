"""The commands that start a job."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from hive.cli.flags import EmbeddedFlags, FormatFlag, JobFlags, NetworkFlags, SourceFlags
from hive.cli.help import Command

FirstWord = Annotated[
    str,
    Argument(
        metavar="COMMAND",
        help="A Python script, a program, `python`, or `-m MODULE`. Hive's options go before it.",
    ),
]
Args = Annotated[
    list[str] | None, Argument(metavar="[ARGS]...", help="All that follows is passed to it.")
]
Shell = Annotated[bool, Option("--shell", help="The command is one string for the shell.")]


class JobCommand(Command):
    """Takes `-m MODULE` for `python -m MODULE`, so that the options after it are the module's."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = (param for param in self.get_params(ctx) if not getattr(param, "is_flag", True))
        take_a_value = {name for option in options for name in option.opts}
        at = 0
        while at < len(args) and args[at].startswith("-") and args[at] not in ("-", "--"):
            if found := re.fullmatch(r"-([qv]*)(m.*)", args[at]):
                own = [*args[:at], *(f"-{letter}" for letter in found[1])]
                return super().parse_args(ctx, [*own, "python", f"-{found[2]}", *args[at + 1 :]])
            at += 2 if args[at] in take_a_value else 1
        return super().parse_args(ctx, args)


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
    raise Exit(start(words, shell, None, job, embedded, network, detach=False, format_=format_))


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
        bool, Option("--detach", help="Print the job's id once it is stored, and exit.")
    ] = False,
) -> None:
    """Run a script or a command once per item, and print the results in order.

    A command takes GNU parallel's placeholders, and an item's values by their names in braces.
    With no placeholder, the item is its last argument.
    """
    from hive.cli.commands.run import start
    from hive.cli.commands.sources import open_source

    items = open_source(source, Path(script), args or [])
    raise Exit(
        start([script, *(args or [])], shell, items, job, embedded, network, detach, format_)
    )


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
    raise Exit(start(words, shell, None, job, embedded, network, detach=True, format_=format_))


COMMANDS: tuple[Callable[..., None], ...] = (run, map_, submit)
