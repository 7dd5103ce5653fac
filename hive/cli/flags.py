"""The groups of options that several commands share."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hive.errors import InputError

if TYPE_CHECKING:
    from hive import settings
    from hive.client.session.options import JobOptions

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

_shipping = partial(Option, rich_help_panel="What tasks are given")
_running = partial(Option, rich_help_panel="How tasks run")
_finding = partial(Option, rich_help_panel="Which hive")
_source = partial(Option, rich_help_panel="Items (give one)")
_reading = partial(Option, rich_help_panel="Reading a file")


OutDir = Annotated[
    Path | None,
    Option(metavar="DIR", help="Where files saved by tasks go. [default: hive-out/JOB]"),
]
Quiet = Annotated[bool, Option("--quiet", "-q", help="No progress bar and no notices.")]


@dataclass
class NetworkFlags:
    connect: Annotated[
        str | None,
        _finding(
            metavar="HOST:PORT[,…]",
            help="Overlords to use, instead of broadcasting for one. [env: HIVE_CONNECT]",
        ),
    ] = None
    bind: Annotated[
        str | None,
        _finding(metavar="HOST", help="Use only the interface with this address. [env: HIVE_BIND]"),
    ] = None
    discovery_port: Annotated[
        int | None,
        _finding(metavar="N", help="For broadcasts. [default: 7419; env: HIVE_DISCOVERY_PORT]"),
    ] = None
    dead_after: Annotated[
        float | None,
        _finding(
            metavar="SECONDS",
            help="Silence after which a node counts as lost. [default: 5; env: HIVE_DEAD_AFTER]",
        ),
    ] = None

    def resolve(self) -> "settings.Network":
        from hive import settings

        return settings.network(self.connect, self.bind, self.discovery_port, self.dead_after)


@dataclass
class JobFlags:
    dep: Annotated[
        list[Path] | None,
        _shipping(metavar="PATH", help="Ship a module, package, zip or data file. Repeatable."),
    ] = None
    local: Annotated[bool, _finding("--local", help="Use an embedded hive on this machine.")] = (
        False
    )
    slots: Annotated[
        int | None, _finding(metavar="N", min=1, help="Slots of the embedded hive. [default: CPUs]")
    ] = None
    timeout: Annotated[
        str | None, _running(metavar="SECONDS", help="Stop any task that runs longer. Or 5m, 2h.")
    ] = None
    retries: Annotated[
        int, _running(metavar="N", help="Run a task again after an exception, up to N times.")
    ] = 0
    isolate: Annotated[bool, _running("--isolate", help="A new process for every task.")] = False
    copies: Annotated[
        int, _running(metavar="N", help="Run each task N times, and report differing results.")
    ] = 1
    speculate: Annotated[
        bool, _running("--speculate", help="Let idle drones race the tasks that lag.")
    ] = False
    priority: Annotated[int, _running(metavar="N", help="Jobs with a higher one go first.")] = 0
    cpus: Annotated[int, _running(metavar="N", help="Slots that each task takes.")] = 1
    needs: Annotated[
        list[str] | None,
        _running(metavar="NAME=N", help="What each task takes of a drone's --has. Repeatable."),
    ] = None
    env: Annotated[
        list[str] | None, _shipping(metavar="K=V", help="Set a variable for the tasks. Repeatable.")
    ] = None
    cwd: Annotated[
        Path | None, _shipping(metavar="PATH", help="Run tasks in this folder, which drones have.")
    ] = None
    out_dir: OutDir = None
    quiet: Quiet = False

    def resolve(self) -> "JobOptions":
        return {
            "deps": self.dep or [],
            "timeout": None if self.timeout is None else _timeout(self.timeout),
            "retries": self.retries,
            "isolate": self.isolate,
            "copies": self.copies,
            "speculate": self.speculate,
            "priority": self.priority,
            "cpus": self.cpus,
            "needs": dict(amounts("--needs", self.needs)),
            "env": dict(_assignment(text) for text in self.env or ()),
            "cwd": self.cwd,
            "out_dir": self.out_dir,
            "quiet": self.quiet,
        }


@dataclass
class SourceFlags:
    range: Annotated[
        str | None, _source(metavar="[A:]B", help="Each whole number from A (or 0) up to B - 1.")
    ] = None
    lines: Annotated[
        str | None, _source(metavar="FILE", help="Each line. Any FILE may be - for stdin.")
    ] = None
    csv: Annotated[str | None, _source(metavar="FILE", help="Each row, as a dict.")] = None
    jsonl: Annotated[str | None, _source(metavar="FILE", help="Each line's JSON value.")] = None
    files: Annotated[
        str | None, _source(metavar="GLOB", help="Each matching file, shipped. Quote the pattern.")
    ] = None
    encoding: Annotated[
        str | None, _reading(metavar="NAME", help="Of the input file. [default: detected]")
    ] = None
    delimiter: Annotated[
        str | None, _reading(metavar="CHAR", help="Of the CSV file. [default: detected]")
    ] = None
    header_line: Annotated[
        int | None, _reading(metavar="N", help="The CSV line with the column names.")
    ] = None


def amounts(flag: str, texts: list[str] | None) -> tuple[tuple[str, int], ...]:
    found: dict[str, int] = {}
    for part in (part for text in texts or () for part in text.split(",")):
        match = re.fullmatch(r"\s*([\w.:-]+)\s*(?:=\s*([0-9]{1,18})\s*)?", part)
        if not match:
            raise InputError(f"{flag} takes a name and a whole number, as in gpu=1, not {part!r}")
        found[match[1]] = int(match[2] or 1)
    if found.get("gpu", 0) > 1024:
        raise InputError(f"{flag} allows at most 1,024 GPUs, not {found['gpu']:,}")
    return tuple(sorted(found.items()))


def duration(flag: str, text: str) -> float:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)\s*([smhd]?)", text.strip())
    if not match:
        raise InputError(f"{flag} takes a time such as 90, 30m, 12h or 7d, not {text!r}")
    return float(match[1]) * _SECONDS[match[2]]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of each dataclass parameter, and gives the command the dataclass."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
        else:
            parameters.append(parameter)
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    parameters += [parameter for group in fields.values() for parameter in group.values()]

    @wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field: values.pop(field) for field in fields[name]})
        command(**values)

    named = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in named}
    return flat


def _timeout(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return duration("--timeout", text)


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise InputError(f"--env takes NAME=VALUE, not {text!r}")
    return name, value
