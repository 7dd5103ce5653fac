"""How `--help` is laid out."""

import inspect
from collections import defaultdict
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


class Command(TyperCommand):
    """Lists options under their `rich_help_panel`, without the cost of importing rich."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [param for param in self.get_params(ctx) if isinstance(param, TyperArgument)]
        return ["[OPTIONS]", *map(_name, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
        for param in self.get_params(ctx):
            text = getattr(param, "help", None) or ""
            if isinstance(param, TyperArgument):
                sections["Arguments"].append((_name(param), text))
            elif record := param.get_help_record(ctx):
                heading = getattr(param, "rich_help_panel", None) or "Options"
                sections[heading].append((record[0], _with_default(text, param.default)))
        _write(formatter, sections)


class Group(TyperGroup):
    """Lists commands under their `rich_help_panel`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for name, command in self.commands.items():
            heading = getattr(command, "rich_help_panel", None) or "Commands"
            sections[heading].append((name, inspect.cleandoc(command.help or "").split("\n\n")[0]))
        _write(formatter, sections)


def _name(argument: TyperArgument) -> str:
    return argument.metavar or str(argument.name).upper()


def _with_default(text: str, default: object) -> str:
    return text if default is None or isinstance(default, bool) else f"{text} [default: {default}]"


def _write(formatter: Any, sections: dict[str, list[tuple[str, str]]]) -> None:
    width = max((len(name) for rows in sections.values() for name, _ in rows), default=0)
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), text) for name, text in rows])
