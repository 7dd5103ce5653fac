"""Spreads the groups of flags that a command takes into plain parameters, for a parser."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any

from hive.cli.flags import Flag, JobFlags

_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, Flag("--verbose", "-v", help="Log each decision about a task.")],
)


def with_groups(
    command: Callable[..., None],
    can_be_verbose: bool,
    adapt: Callable[[inspect.Parameter], inspect.Parameter] = lambda parameter: parameter,
) -> Callable[..., None]:
    """Shows a parser the options in each group of flags, and gives the command the group."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation) or parameter.annotation is JobFlags:
            groups[name] = parameter.annotation
        else:
            parameters.append(parameter)
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    parameters += [parameter for group in fields.values() for parameter in group.values()]
    parameters += [_VERBOSE] if can_be_verbose else []

    @wraps(command)
    def flat(verbose: bool = False, **values: Any) -> None:
        if verbose:
            import logging

            # A node's log and a client's Terminal each show what this logger lets through.
            logging.getLogger("hive.decisions").setLevel(logging.DEBUG)
        for name, group in groups.items():
            values[name] = group(**{field: values.pop(field) for field in fields[name]})
        command(**values)

    named = [adapt(parameter).replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in named}
    return flat
