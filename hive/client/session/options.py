"""A job's options, checked and turned into its Spec, for the command line and the API alike."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from hive.bundle.build import Bundle
from hive.errors import InputError
from hive.wire.tasks import Demand, Spec, TaskOptions
from tasksupport._options import check_options

StrPath = str | os.PathLike[str]
ENVIRONMENT_BYTES = 64 * 1024
PRIORITY = 10**9
TITLE = 200


class JobOptions(TypedDict, total=False):
    deps: Sequence[StrPath]
    timeout: float | None
    retries: int
    isolate: bool
    copies: int
    speculate: bool
    priority: int
    cpus: int
    needs: Mapping[str, int] | str | None
    env: Mapping[str, str]
    cwd: StrPath | None
    out_dir: StrPath | None
    quiet: bool


_PER_TASK = ("timeout", "retries", "isolate", "copies", "cpus", "needs")


def check(options: JobOptions) -> TaskOptions:
    for name in options:
        if name not in JobOptions.__annotations__:
            raise TypeError(
                f"{name!r} is not an option of a job. The options are "
                f"{', '.join(JobOptions.__annotations__)}; pass the script's arguments by position"
            )
    if isinstance(options.get("deps"), str | os.PathLike):
        raise InputError("deps must be a list of paths, as in deps=['helper.py']")
    priority = options.get("priority", 0)
    if not isinstance(priority, int) or abs(priority) > PRIORITY:
        raise InputError(f"priority must be a whole number within ±{PRIORITY:,}, not {priority!r}")
    _check_environment(options.get("env", {}))
    try:
        task = check_options({name: options.get(name) for name in _PER_TASK})
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    demand = Demand(task.cpus or 1, task.needs or ())
    return TaskOptions(
        demand, task.timeout, task.retries or 0, bool(task.isolate), task.copies or 1
    )


def make_spec(
    kind: Literal["run", "map", "calls"],
    title: str,
    bundle: Bundle,
    options: JobOptions,
    trailing: tuple[bytes, tuple[str, ...]] = (b"", ()),
) -> Spec:
    cwd = options.get("cwd")
    return Spec(
        kind=kind,
        title=title if len(title) <= TITLE else title[: TITLE - 1] + "…",
        bundle=bundle.digest,
        script=bundle.script,
        args=trailing[0],
        blobs=trailing[1],
        options=check(options),
        priority=int(options.get("priority", 0)),
        speculate=bool(options.get("speculate")),
        # Joining makes plain strings, which the wire needs, out of subclasses.
        env=tuple(sorted(("".join(k), "".join(v)) for k, v in options.get("env", {}).items())),
        cwd=None if cwd is None else os.path.abspath(os.fsdecode(cwd)),
        python=bundle.python,
        packages=bundle.packages,
    )


def _check_environment(env: Mapping[str, str]) -> None:
    if not isinstance(env, Mapping):
        raise InputError(f"env must be a dict of names and values, not {type(env).__name__}")
    for name, value in env.items():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise InputError(f"the name and value of environment variable {name!r} must be strings")
        if not name or "=" in name or "\0" in name + value:
            raise InputError(f"{name!r} cannot be set as an environment variable")
        if name == "HIVE_KEY":
            raise InputError("HIVE_KEY is never passed to a task")
    if sum(len(name) + len(value) for name, value in env.items()) > ENVIRONMENT_BYTES:
        raise InputError(
            f"a job's environment variables may take {ENVIRONMENT_BYTES // 1024} KiB in all: "
            "ship larger data as a dependency"
        )
