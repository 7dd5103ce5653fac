"""Starts a job or a node without typer, which would add a third to a short command's time, and
2 MB to a node's memory.

It reads only plain command lines. Anything else, and so every mistake, is left to typer.
"""

import inspect
import os
import re
from collections.abc import Callable
from functools import partial
from math import inf
from types import NoneType, UnionType
from typing import Any, get_args

from hive.cli.flags import Flag, Format, Positional
from hive.cli.groups import FlatCommand

_UNDERSTOOD = {"help", "metavar", "rich_help_panel", "min", "max", "envvar"}
"""Of the settings that a flag can have."""


class _NeedsTyper(Exception):
    """Only typer can say what this command line means."""


def read_command(declaration: Callable[..., None], words: list[str]) -> Callable[[], None] | None:
    """The call that the words after its name stand for, or None if typer has to read them."""
    command = FlatCommand(declaration)
    try:
        return partial(command.call, _read(command.parameters, words))
    except _NeedsTyper:
        return None


def _read(parameters: list[inspect.Parameter], words: list[str]) -> dict[str, Any]:
    flags: dict[str, tuple[str, Any, Flag]] = {}
    for parameter in parameters:
        name = parameter.name
        kind, flag = get_args(parameter.annotation)
        if not flag.settings.keys() <= _UNDERSTOOD or flag.settings.get("envvar", "") in os.environ:
            raise _NeedsTyper
        if isinstance(kind, UnionType):
            [kind] = set(get_args(kind)) - {NoneType}
        if not isinstance(flag, Positional):
            spellings = flag.names or [f"--{name.replace('_', '-')}"]
            flags.update(dict.fromkeys(spellings, (name, kind, flag)))
    values = {parameter.name: parameter.default for parameter in parameters}
    rest = iter(words)
    for word in rest:
        if "script" in values and not word.startswith("-"):
            return values | {"script": word, "args": [*rest] or None}
        spelling, equals, text = word.partition("=") if word.startswith("--") else (word, "", "")
        if spelling not in flags:
            raise _NeedsTyper
        name, kind, flag = flags[spelling]
        if kind is bool and not equals:
            values[name] = True
        elif kind == list[str]:
            text = text if equals else next(rest, "")
            values[name] = [*(values[name] or ()), _value(str, text, flag)]
        else:
            text = text if equals else next(rest, "")
            values[name] = _value(kind, text, flag)
    if "script" in values:
        raise _NeedsTyper
    return values


def _value(kind: Any, text: str, flag: Flag) -> Any:
    least, most = flag.settings.get("min", 0), flag.settings.get("max", inf)
    if kind is str and text and text.isprintable():
        return text
    if kind is int and re.fullmatch(r"[0-9]{1,15}", text) and least <= int(text) <= most:
        return int(text)
    if kind is Format and text in tuple(Format):
        return Format(text)
    raise _NeedsTyper
