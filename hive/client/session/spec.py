"""Builds the Spec that describes a new job to the hive."""

import getpass
import os
import socket
from typing import Literal

from hive.bundle.build import Bundle
from hive.system.this_system import JOB_DEFAULTS
from hive.wire.tasks import Spec, TaskOptions
from tasksupport._options import TASK_OPTIONS, Options

MAX_TITLE_CHARACTERS = 200
"""A title is one cell of `hive jobs`, and a command line can be far longer than that."""
NAME_CHARACTERS = 64
"""Of a user or a host. An owner is named in every message that describes one of their jobs."""


def make_spec(
    kind: Literal["run", "map", "calls"],
    title: str,
    bundle: Bundle,
    options: Options,
    trailing: tuple[bytes, tuple[str, ...]] = (b"", ()),
) -> Spec:
    """`trailing` is the pickled arguments that follow each task's own, and their blobs."""
    if len(title) > MAX_TITLE_CHARACTERS:
        title = title[: MAX_TITLE_CHARACTERS - 1] + "…"
    return Spec(
        kind=kind,
        title=title,
        bundle=bundle.digest,
        script=bundle.script,
        args=trailing[0],
        blobs=(*bundle.parts, *trailing[1]),
        options=task_options(options),
        priority=options.get("priority", 0),
        speculate=options.get("speculate", False),
        env=tuple((JOB_DEFAULTS | dict(options.get("env", ()))).items()),
        cwd=os.path.abspath(options["cwd"]) if "cwd" in options else None,
        python=bundle.python,
        packages=bundle.packages,
        output=options.get("output"),
        owner=_this_owner(),
    )


def task_options(options: Options) -> TaskOptions:
    """Those of a job's options that apply to each of its tasks."""
    return TaskOptions().updated({name: options[name] for name in options if name in TASK_OPTIONS})


def _this_owner() -> str:
    """`user@host`. Nothing checks it: whoever has the hive's key is trusted."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):  # as in a container, whose user has no name
        user = "unknown"
    host = socket.gethostname().partition(".")[0]
    owner = f"{user[:NAME_CHARACTERS]}@{host[:NAME_CHARACTERS]}"
    return owner.encode(errors="replace").decode()
