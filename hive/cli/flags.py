"""The groups of options that several commands share."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from hive.client.options import JOB_OPTIONS, check_job_options
from hive.command.wildcards import expanded, unquoted
from hive.errors import InputError
from tasksupport._options import Options

if TYPE_CHECKING:
    from hive import settings

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Flag:
    """The arguments for a `typer.Option`. Most jobs and nodes start without importing typer."""

    def __init__(self, *names: str, **settings: Any) -> None:
        self.names = names
        self.settings = settings


class Positional(Flag):
    """The same for a `typer.Argument`."""


_finding = partial(Flag, rich_help_panel="Which hive")
_source = partial(Flag, rich_help_panel="Items (give one)")
_reading = partial(Flag, rich_help_panel="Reading a file")


def duration(flag: str, text: str) -> float:
    """The seconds in a time such as 90, 30m or 7d."""
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)\s*([smhd]?)", text.strip())
    if not match:
        raise InputError(f"{flag} takes a time such as 90, 30m, 12h or 7d, not {text!r}")
    return float(match[1]) * _SECONDS[match[2]]


def _timeout(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return duration("--timeout", text)


def _variables(texts: list[str]) -> dict[str, str]:
    variables = {}
    for text in texts:
        name, equals, variables[name] = text.partition("=")
        if not (name and equals):
            raise InputError(f"--env takes NAME=VALUE, not {text!r}")
    return variables


class _Syntax(NamedTuple):
    """The type that typer reads an option as, and how that becomes the API's value."""

    type: Any
    parse: Callable[[Any], Any] = lambda value: value


_SYNTAX_BY_METAVAR = {
    "": _Syntax(bool),
    "N": _Syntax(int),
    "PATH": _Syntax(Path),
    "DIR": _Syntax(Path),
    "SOURCE": _Syntax(str),
    "SIZE": _Syntax(str),
    "SECONDS": _Syntax(str, _timeout),
    "NAME=N": _Syntax(list[str], ",".join),
    "GLOB": _Syntax(list[str], lambda patterns: list(map(unquoted, patterns))),
    "K=V": _Syntax(list[str], _variables),
}


def _syntax(name: str) -> _Syntax:
    if name == "deps":
        return _Syntax(list[Path], expanded)
    if JOB_OPTIONS[name].metavar == "TIME":
        return _Syntax(str, partial(duration, f"--{name.replace('_', '-')}"))
    return _SYNTAX_BY_METAVAR[JOB_OPTIONS[name].metavar]


def _job_parameter(name: str) -> inspect.Parameter:
    """The parameter from which typer makes the flag for one of a job's options."""
    declared, kind = JOB_OPTIONS[name], _syntax(name).type
    flag = Flag(
        *(declared.flags or [f"--{name.replace('_', '-')}"]),
        metavar=declared.metavar or None,
        help=declared.help,
        rich_help_panel=declared.heading,
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else declared.default,
        annotation=Annotated[kind, flag],
    )


if TYPE_CHECKING:
    OutDir = Path | None
    InPlace = bool
    Quiet = bool
else:  # the commands that read a job take these as well
    OutDir, InPlace, Quiet = (
        _job_parameter(name).annotation for name in ("out_dir", "in_place", "quiet")
    )


class Format(StrEnum):
    """How a job's results are printed."""

    JSONL = "jsonl"
    TEXT = "text"
    TABLE = "table"
    CSV = "csv"


FormatFlag = Annotated[
    Format | None,
    Flag(
        "--format",
        metavar="FORMAT",
        help="jsonl, text, table or csv. [default: jsonl for a map of a script, otherwise text]",
    ),
]


@dataclass
class NetworkFlags:
    """The options that say where to look for a hive."""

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


def _switch(name: str, beside: str, help: str) -> inspect.Parameter:
    """A flag that is no keyword of the API. The help lists it with the option `beside`."""
    heading = JOB_OPTIONS[beside].heading
    flag = Flag(f"--{name.replace('_', '-')}", help=help, rich_help_panel=heading)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, flag]
    )


_SWITCHES = (
    _switch("no_project", "project", "Ship only the files that are imported or named."),
    _switch("no_output", "output", "Bring back only what tasks save explicitly."),
    _switch("resume", "retries", "Reuse the items that an earlier, equal job finished."),
)


class JobFlags:
    """The options of a new job. They are declared in hive/client/options.py, for the API too."""

    __signature__ = inspect.Signature([*map(_job_parameter, JOB_OPTIONS), *_SWITCHES])

    def __init__(
        self, no_project: bool = False, no_output: bool = False, resume: bool = False, **typed: Any
    ) -> None:
        self.resume = resume
        self._turned_off = {"project": no_project, "output": no_output}
        self._typed = {name: value for name, value in typed.items() if value is not None}

    def resolve(self) -> Options:
        """Raises InputError for a value that cannot be used."""
        given = {name: _syntax(name).parse(value) for name, value in self._typed.items()}
        for name, is_off in self._turned_off.items():
            if is_off and name in given:
                raise InputError(f"--{name} and --no-{name} contradict each other: give one")
            if is_off:
                given[name] = False
        return check_job_options(given)


@dataclass
class EmbeddedFlags:
    """The options that ask for an embedded hive."""

    local: Annotated[bool, _finding("--local", help="Use an embedded hive on this machine.")] = (
        False
    )
    slots: Annotated[
        int | None, _finding(metavar="N", min=1, help="Slots of the embedded hive. [default: CPUs]")
    ] = None


@dataclass
class SourceFlags:
    """The options that say where the items of `hive map` come from."""

    range: Annotated[
        str | None, _source(metavar="[A:]B", help="Each whole number from A (or 0) up to B - 1.")
    ] = None
    grid: Annotated[
        list[str] | None,
        _source(
            metavar="NAME=A,B,…", help="Each combination, as a dict. Repeatable; also NAME=A:B."
        ),
    ] = None
    lines: Annotated[
        str | None,
        _source(metavar="FILE", help="Each line. Any FILE may be gzipped, or - for stdin."),
    ] = None
    csv: Annotated[
        str | None, _source(metavar="FILE", help="Each row, as a dict. Also TSV and .xlsx.")
    ] = None
    json: Annotated[str | None, _source(metavar="FILE", help="Each element of an array.")] = None
    jsonl: Annotated[str | None, _source(metavar="FILE", help="Each line's JSON value.")] = None
    files: Annotated[
        str | None, _source(metavar="GLOB", help="Each matching file, shipped. Quote the pattern.")
    ] = None
    encoding: Annotated[
        str | None, _reading(metavar="NAME", help="Of the input file. [default: detected]")
    ] = None
    delimiter: Annotated[
        str | None, _reading(metavar="CHAR", help="Or tab, whitespace or none. [default: detected]")
    ] = None
    header_line: Annotated[
        int | None, _reading(metavar="N", help="The CSV line with the column names.")
    ] = None
    no_header: Annotated[
        bool, _reading("--no-header", help="The first row is an item. Columns are named 1, 2, ….")
    ] = False
    columns: Annotated[
        str | None, _reading(metavar="A,B,…", help="Names for the columns of a file that has none.")
    ] = None
    quoting: Annotated[
        str | None,
        _reading(metavar="csv|none", help="With none, quotes are text. [default: detected]"),
    ] = None
    sheet: Annotated[
        str | None, _reading(metavar="NAME", help="Of a workbook. [default: the first]")
    ] = None
