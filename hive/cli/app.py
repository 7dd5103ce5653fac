"""Puts the commands together."""

import inspect
import re
from collections.abc import Callable
from copy import copy
from typing import Annotated, Any, get_args

import typer

from hive import __version__
from hive.cli.declarations import hive, jobs, nodes, run, setup
from hive.cli.flags import Flag, Positional
from hive.cli.groups import FlatCommand, command_name
from hive.cli.help import Command, Group
from hive.cli.parallel_options import advice_for

_NEVER_VERBOSE = ("key", "doctor", "service", "up", "down")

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


class JobCommand(Command):
    """Takes `-m MODULE` for `python -m MODULE`, so that the options after it are the module's.

    It also says what to use in place of an option of GNU parallel.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = (param for param in self.get_params(ctx) if not getattr(param, "is_flag", True))
        take_a_value = {name for option in options for name in option.opts}
        at = 0
        while at < len(args) and args[at].startswith("-") and args[at] not in ("-", "--"):
            if found := re.fullmatch(r"-([qv]*)(m.*)", args[at]):
                own = [*args[:at], *(f"-{letter}" for letter in found[1])]
                return super().parse_args(ctx, [*own, "python", f"-{found[2]}", *args[at + 1 :]])
            if advice := advice_for(args[at]):
                ctx.fail(advice)
            at += 2 if args[at] in take_a_value else 1
        return super().parse_args(ctx, args)


def _typer_parameter(parameter: inspect.Parameter) -> inspect.Parameter:
    match get_args(parameter.annotation):
        case (kind, Flag() as flag):
            declare = typer.Argument if isinstance(flag, Positional) else typer.Option
            declared = declare(*flag.names, **flag.settings)
            parameter = parameter.replace(annotation=Annotated[kind, declared])
    return parameter.replace(kind=parameter.KEYWORD_ONLY)


def _typer_function(command: FlatCommand) -> Callable[..., None]:
    """Typer learns a command's flags only from the signature of a function."""

    def function(**values: Any) -> None:
        command.call(values)

    parameters = list(map(_typer_parameter, command.parameters))
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def _add(
    heading: str, *commands: Callable[..., None], cls: type[Command] = Command, **settings: Any
) -> None:
    for command in commands:
        name = command_name(command)
        function = _typer_function(FlatCommand(command, name not in _NEVER_VERBOSE))
        function.__doc__ = command.__doc__
        app.command(name, cls=cls, rich_help_panel=heading, **settings)(function)


# Everything after COMMAND belongs to it.
_add(
    "Start a job",
    *run.COMMANDS,
    cls=JobCommand,
    context_settings={"allow_interspersed_args": False},
)
_add("Look after jobs", *jobs.COMMANDS)
_add("Join a hive", *nodes.COMMANDS)
_add("Join a hive", setup.service, context_settings={"ignore_unknown_options": True})
_add("Join a hive", setup.up, setup.down)
_add("Look after the hive", *hive.COMMANDS)


def app_for(words: list[str]) -> typer.Typer:
    """Leaves out the other commands if the first word names one, as each takes long to prepare."""
    named = [command for command in app.registered_commands if [command.name] == words[:1]]
    if not named:
        return app
    short = copy(app)
    short.registered_commands = named
    return short
