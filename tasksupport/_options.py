"""The options that a single task can have, each declared once.

`spawn`, the Python API and the `hive` command all read these declarations. hive/client/options.py
adds the options that only a whole job can have.
"""

import operator
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Annotated, Any, NamedTuple, TypedDict

# These limits are far above real use. They catch a mistake such as swapped arguments.
_MAX_COPIES = 16
_MAX_COUNT = 1_000_000
_MAX_NEEDS = 64
_MAX_AMOUNT = 2**62
"""The largest count that the wire format carries."""
_LEAST_MEMORY = 16 * 1024**2
_MOST_MEMORY = 1024**5
_UNITS = {"": 1, "B": 1} | {
    letter + ending: 1024**power
    for power, letter in enumerate("KMGT", 1)
    for ending in ("", "B", "I", "IB")
}
SYSTEMS = ("linux", "windows", "macos")
_MAX_GRACE_SECONDS = 3600
_MAX_PATTERN_CHARACTERS = 16 * 1024
"""Of all the patterns of one option, which travel with every message that describes the job."""

Options = dict[str, Any]
"""The options that a user chose, checked. One that is absent has its default."""


class Option(NamedTuple):
    """How an option's value is checked, and how the command line offers it."""

    check: Callable[[str, Any], Any]
    """Takes the option's name and a value. Returns the value in its standard form, or raises."""
    metavar: str
    """How the value is written on the command line. Empty for a switch."""
    help: str
    default: int | None = None
    """For the help to show."""
    heading: str = "How tasks run"
    flags: tuple[str, ...] = ()
    """Given only if they are not simply `--name`."""


def _seconds(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number of seconds, not {value!r}.")
    if not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive number of seconds, not {value!r}.")
    return float(value)


def _grace(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number of seconds, not {value!r}.")
    if not 0 <= value <= _MAX_GRACE_SECONDS:
        raise ValueError(f"{name} must be from 0 to {_MAX_GRACE_SECONDS:,} seconds, not {value!r}.")
    return float(value)


def check_path(name: str, value: Any) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} takes a path, not {value!r}")
    return os.fsdecode(value)


def check_patterns(name: str, value: Any) -> tuple[str, ...]:
    """Takes one pattern, or several."""
    single = isinstance(value, str | bytes | os.PathLike) or not isinstance(value, Iterable)
    patterns = tuple(check_path(name, each) for each in ([value] if single else value))
    for pattern in patterns:
        if not pattern or not pattern.isprintable() or os.path.isabs(pattern) or pattern[0] == "/":
            raise ValueError(
                f"{name} takes a pattern from the current folder, such as 'results/*.csv', "
                f"not {pattern!r}"
            )
    if sum(map(len, patterns)) > _MAX_PATTERN_CHARACTERS:
        raise ValueError(
            f"the patterns of {name} may have {_MAX_PATTERN_CHARACTERS:,} characters in all: "
            "use wildcards, or name a folder"
        )
    return tuple(os.path.normpath(pattern).replace(os.sep, "/") for pattern in patterns)


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return value


def _whole(name: str, value: Any, least: int, most: int = _MAX_COUNT) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, not {value}.")
    return operator.index(value)


def check_size(name: str, value: Any) -> int:
    """Bytes, from a number or from text such as "512M" or "1.5 GiB". Units are powers of 1024."""
    advice = f"{name} takes a size such as 512M or 4G, not {value!r}."
    size = value
    if isinstance(value, str):
        number = value.strip().upper().rstrip("KMGTIB")
        unit = _UNITS.get(value.strip()[len(number) :].upper())
        digits = number.strip().replace(".", "", 1)
        if unit is None or not (digits.isascii() and digits.isdecimal()):
            raise ValueError(advice)
        size = float(number) * unit
    elif isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(advice)
    if not _LEAST_MEMORY <= size <= _MOST_MEMORY:
        raise ValueError(
            f"{name} must be from 16M, which Python itself needs, to 1024T, not {value!r}. "
            "A number with no unit is in bytes."
        )
    return int(size)


def _needs(name: str, value: Any) -> tuple[tuple[str, int | str], ...]:
    """Amounts, and perhaps a system. With a number, `os` is a resource like any other."""
    if isinstance(value, str):
        parts = [_parse_system(part) or _parse_amount(name, part) for part in value.split(",")]
        if len({amount for _, amount in parts if isinstance(amount, str)}) > 1:
            raise ValueError(f"{name} takes one os. Leave it out to allow any.")
        value = dict(parts)
    system = value.get("os") if isinstance(value, Mapping) else None
    if isinstance(system, str):
        if system.lower() not in SYSTEMS:
            raise ValueError(f"{name} takes os=linux, os=windows or os=macos, not {system!r}.")
        others = {key: amount for key, amount in value.items() if key != "os"}
        return *_needs(name, others), ("os", system.lower())
    amounts = check_amounts(name, value)
    if len(amounts) > _MAX_NEEDS:
        raise ValueError(f"{name} may name {_MAX_NEEDS} resources, not {len(amounts)}.")
    return amounts


def _parse_system(text: str) -> tuple[str, int | str] | None:
    key, equals, value = (piece.strip() for piece in text.partition("="))
    return (key, value) if key == "os" and equals and not value.lstrip("+-")[:1].isdigit() else None


def chosen_system(needs: Iterable[tuple[str, int | str]]) -> str:
    """The `os` among checked needs, or an empty string."""
    return next((value for _, value in needs if isinstance(value, str)), "")


def check_amounts(name: str, value: Any) -> tuple[tuple[str, int], ...]:
    """Named resources, sorted, from a dict or from text such as "gpu=2,licence"."""
    if isinstance(value, str):
        value = dict(_parse_amount(name, part) for part in value.split(","))
    advice = f"{name} must look like {{'gpu': 1}} or 'gpu=1', not {value!r}."
    if not isinstance(value, Mapping):
        raise TypeError(advice)
    if not all(type(key) is str and key and key.isprintable() for key in value):
        raise ValueError(advice)
    return tuple(sorted((k, _whole(f"{name}[{k!r}]", n, 0, _MAX_AMOUNT)) for k, n in value.items()))


def _parse_amount(name: str, text: str) -> tuple[str, int]:
    resource, equals, amount = (piece.strip() for piece in text.partition("="))
    # A single word stands for one of it. Other text, such as "gpu 2", is probably a mistake.
    if resource and (equals or all(c.isalnum() or c in "_.:-" for c in resource)):
        try:
            return resource, int(amount) if equals else 1
        except ValueError:
            pass
    raise ValueError(f"{name} takes a name and a whole number, as in gpu=1, not {text!r}.")


class SpawnOptions(TypedDict, total=False):
    """The keywords of `spawn` and `map`. None means the same as leaving one out."""

    timeout: Annotated[
        float | None, Option(_seconds, "SECONDS", "Stop any task that runs longer. Or 5m, 2h.")
    ]
    retries: Annotated[
        int | None,
        Option(
            partial(_whole, least=0), "N", "Run a task again after an exception, up to N times.", 0
        ),
    ]
    isolate: Annotated[bool | None, Option(_switch, "", "A new process for every task.")]
    copies: Annotated[
        int | None,
        Option(
            partial(_whole, least=1, most=_MAX_COPIES),
            "N",
            "Run each task N times, and report differing results.",
            1,
        ),
    ]
    cpus: Annotated[
        int | None, Option(partial(_whole, least=1), "N", "Slots that each task takes.", 1)
    ]
    memory: Annotated[
        int | float | str | None,
        Option(check_size, "SIZE", "Memory that each task reserves and may not exceed, as in 4G."),
    ]
    needs: Annotated[
        Mapping[str, int | str] | str | None,
        Option(_needs, "NAME=N", "Of a drone's --has; or os=linux, windows, macos. Repeatable."),
    ]
    checkpoint: Annotated[
        str | PathLike[str] | Sequence[str | PathLike[str]] | None,
        Option(
            check_patterns, "GLOB", "Restart files, kept for a task's next attempt. Repeatable."
        ),
    ]
    grace: Annotated[
        float | None,
        Option(
            _grace, "TIME", "From SIGTERM to SIGKILL, when a task's drone leaves. [default: 5s]"
        ),
    ]


def declared_in(keywords: type) -> dict[str, Option]:
    """The options of a TypedDict such as SpawnOptions, by name."""
    return {name: hint.__metadata__[0] for name, hint in keywords.__annotations__.items()}


TASK_OPTIONS = declared_in(SpawnOptions)


def check_names(given: Mapping[str, Any], known: Mapping[str, Option], owner: str) -> None:
    for name in given:
        if name not in known:
            raise TypeError(
                f"{name!r} is not an option of {owner}. The options are {', '.join(known)}; "
                "pass the script's own arguments by position."
            )


def check_values(given: Mapping[str, Any], known: Mapping[str, Option]) -> Options:
    return {name: known[name].check(name, v) for name, v in given.items() if v is not None}


def check_options(given: Mapping[str, Any]) -> Options:
    """Checks the keywords of `spawn` or `map`, so that a mistake raises where it was made."""
    if not given:
        return {}
    check_names(given, TASK_OPTIONS, "a subtask")
    return check_values(given, TASK_OPTIONS)
