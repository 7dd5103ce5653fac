"""Puts the commands together."""

from collections.abc import Callable
from copy import copy
from typing import Annotated, Any

import typer

from hive import __version__
from hive.cli.declarations import hive, jobs, nodes, run
from hive.cli.flags import with_groups
from hive.cli.help import Command, Group

app = typer.Typer(
    cls=Group,
    help="Turns the machines on a LAN into one computer for Python scripts.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hive {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def _add(
    heading: str, *commands: Callable[..., None], cls: type[Command] = Command, **settings: Any
) -> None:
    for command in commands:
        name = command.__name__.rstrip("_")
        flat = with_groups(command, can_be_verbose=name not in ("key", "doctor"))
        app.command(name, cls=cls, rich_help_panel=heading, **settings)(flat)


# Everything after COMMAND belongs to it.
_add(
    "Start a job",
    *run.COMMANDS,
    cls=run.JobCommand,
    context_settings={"allow_interspersed_args": False},
)
_add("Look after jobs", *jobs.COMMANDS)
_add("Join a hive", *nodes.COMMANDS)
_add("Look after the hive", *hive.COMMANDS)


def app_for(words: list[str]) -> typer.Typer:
    """Leaves out the other commands if the first word names one, as each takes long to prepare."""
    named = [command for command in app.registered_commands if [command.name] == words[:1]]
    if not named:
        return app
    short = copy(app)
    short.registered_commands = named
    return short
