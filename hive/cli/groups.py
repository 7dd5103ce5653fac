"""Spreads the groups of flags that a command takes into plain parameters, for a parser."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Annotated, Any

from hive.cli.flags import Flag, JobFlags

_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, Flag("--verbose", "-v", help="Log each decision about a task.")],
)


def command_name(declaration: Callable[..., None]) -> str:
    return declaration.__name__.rstrip("_")


class FlatCommand:
    """A declared command as a parser sees it: a parameter for each flag, and none for a group."""

    def __init__(self, declaration: Callable[..., None], can_be_verbose: bool = True) -> None:
        self._declaration = declaration
        self._groups: list[tuple[str, Any, list[str]]] = []
        """The name of each parameter that takes a group, its class, and the names of its flags."""
        own: list[inspect.Parameter] = []
        grouped: list[inspect.Parameter] = []
        for name, parameter in inspect.signature(declaration).parameters.items():
            if is_dataclass(parameter.annotation) or parameter.annotation is JobFlags:
                group: Any = parameter.annotation
                flags = inspect.signature(group).parameters
                self._groups.append((name, group, list(flags)))
                grouped += flags.values()
            else:
                own.append(parameter)
        self.parameters = own + grouped + ([_VERBOSE] if can_be_verbose else [])

    def call(self, values: dict[str, Any]) -> None:
        """Runs the command. `values` has an entry for each of the `parameters`, and is used up."""
        if values.pop("verbose", False):
            import logging

            # A node's log and a client's Terminal each show what this logger lets through.
            logging.getLogger("hive.decisions").setLevel(logging.DEBUG)
        for name, group, flags in self._groups:
            values[name] = group(**{flag: values.pop(flag) for flag in flags})
        self._declaration(**values)
