"""A job's options, each declared once for the Python API and the command line.

`hive --help` imports this module, so it must stay quick to load.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from hive.errors import InputError
from tasksupport._options import (
    Option,
    Options,
    SpawnOptions,
    check_names,
    check_path,
    check_patterns,
    check_values,
    declared_in,
)

StrPath = str | os.PathLike[str]

MAX_ENVIRONMENT_BYTES = 64 * 1024
"""The variables travel with every message that describes the job, so they must stay small."""
MAX_PRIORITY = 10**9
"""Any bound would do. This one fits the wire's integers and leaves users plenty of room."""

PACKAGE_MODES = ("auto", "mine", "drone")

_GIVEN = "What tasks are given"
_BROUGHT_BACK = "Files that tasks write"


def _paths(name: str, value: Any) -> list[Path]:
    if isinstance(value, str | os.PathLike) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of paths, as in {name}=['helper.py']")
    return [Path(check_path(name, path)) for path in value]


def _project(name: str, value: Any) -> str | bool:
    return value if isinstance(value, bool) else os.path.abspath(check_path(name, value))


def _patterns(name: str, value: Any) -> tuple[str, ...] | None:
    """None stands for all files."""
    if isinstance(value, bool):
        return None if value else ()
    return check_patterns(name, value)


def _packages(name: str, value: Any) -> str:
    """One of PACKAGE_MODES, or the absolute path of a file."""
    if isinstance(value, str) and value in PACKAGE_MODES:
        return value
    if not isinstance(value, str | os.PathLike) or not os.path.isfile(value):
        raise ValueError(
            f"{name} takes auto, mine, drone, or the path of a requirements file, pyproject.toml "
            f"or uv.lock. {value!r} is none of these"
        )
    return os.path.abspath(value)


def _truth(name: str, value: Any) -> bool:
    return bool(value)


def _priority(name: str, value: Any) -> int:
    if not isinstance(value, int) or abs(value) > MAX_PRIORITY:
        raise ValueError(f"{name} must be a whole number within ±{MAX_PRIORITY:,}, not {value!r}")
    return int(value)


def _environment(name: str, env: Any) -> tuple[tuple[str, str], ...]:
    if not isinstance(env, Mapping):
        raise TypeError(f"{name} must be a dict of names and values, not {type(env).__name__}")
    for key, value in env.items():
        if not (isinstance(key, str) and isinstance(value, str)):
            raise TypeError(f"the name and value of environment variable {key!r} must be strings")
        if not key or "=" in key or "\0" in key + value:
            raise ValueError(f"{key!r} cannot be set as an environment variable")
        if key == "HIVE_KEY":
            raise ValueError("HIVE_KEY is never passed to a task")
    if sum(len(key) + len(value) for key, value in env.items()) > MAX_ENVIRONMENT_BYTES:
        raise ValueError(
            f"a job's environment variables may take {MAX_ENVIRONMENT_BYTES // 1024} KiB in all: "
            "ship larger data as a dependency"
        )
    # Joining makes plain strings, which the wire needs, out of subclasses.
    return tuple(sorted(("".join(key), "".join(value)) for key, value in env.items()))


class JobOptions(SpawnOptions, total=False):
    """The keywords of the API's calls: those of a single task, and those of the whole job."""

    speculate: Annotated[bool, Option(_truth, "", "Let idle drones race the tasks that lag.")]
    priority: Annotated[int, Option(_priority, "N", "Jobs with a higher one go first.", 0)]
    deps: Annotated[
        Sequence[StrPath],
        Option(
            _paths,
            "PATH",
            "Ship a module, package, zip or data file. Repeatable.",
            heading=_GIVEN,
            flags=("--dep",),
        ),
    ]
    project: Annotated[
        StrPath | bool | None,
        Option(_project, "DIR", "Ship this folder, less what is ignored.", heading=_GIVEN),
    ]
    packages: Annotated[
        StrPath | None,
        Option(
            _packages,
            "SOURCE",
            "auto, mine, drone, or a requirements or lock file. [default: auto]",
            heading=_GIVEN,
        ),
    ]
    env: Annotated[
        Mapping[str, str],
        Option(_environment, "K=V", "Set a variable for the tasks. Repeatable.", heading=_GIVEN),
    ]
    cwd: Annotated[
        StrPath | None,
        Option(check_path, "PATH", "Run tasks in this folder, which drones have.", heading=_GIVEN),
    ]
    out_dir: Annotated[
        StrPath | None,
        Option(check_path, "DIR", "Where they go. [default: hive-out/JOB]", heading=_BROUGHT_BACK),
    ]
    in_place: Annotated[
        bool,
        Option(_truth, "", "Put them where a run on this machine would.", heading=_BROUGHT_BACK),
    ]
    output: Annotated[
        StrPath | Sequence[StrPath] | bool | None,
        Option(_patterns, "GLOB", "Bring back only these. Repeatable.", heading=_BROUGHT_BACK),
    ]
    quiet: Annotated[
        bool,
        Option(_truth, "", "No progress bar and no notices.", heading="", flags=("--quiet", "-q")),
    ]


JOB_OPTIONS = declared_in(JobOptions)


def check_job_options(given: Mapping[str, Any]) -> Options:
    """Raises TypeError for an unknown keyword, as Python does, and InputError for a bad value."""
    check_names(given, JOB_OPTIONS, "a job")
    try:
        options = check_values(given, JOB_OPTIONS)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    if "cwd" in options and (options.get("in_place") or options.get("output")):
        raise InputError(
            "what tasks write under --cwd stays there, so it goes with neither --in-place nor "
            "--output: leave out --cwd to get the files back"
        )
    if "cwd" in options and options.get("checkpoint"):
        raise InputError(
            "what tasks write under --cwd stays there, so --checkpoint has nothing to collect: "
            "leave out one of the two"
        )
    return options
