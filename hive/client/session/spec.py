"""Builds the Spec that describes a new job to the hive."""

import os
from typing import Literal

from hive.bundle.build import Bundle
from hive.client.session.owner import this_owner
from hive.system.this_system import JOB_DEFAULTS
from hive.wire.tasks import Spec, TaskOptions
from tasksupport._options import TASK_OPTIONS, Options

MAX_TITLE_CHARACTERS = 200
"""A title is one cell of `hive jobs`, and a command line can be far longer than that."""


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
    per_task = {name: value for name, value in options.items() if name in TASK_OPTIONS}
    return Spec(
        kind=kind,
        title=title,
        bundle=bundle.digest,
        script=bundle.script,
        args=trailing[0],
        blobs=(*bundle.parts, *trailing[1]),
        options=TaskOptions().updated(per_task),
        priority=options.get("priority", 0),
        speculate=options.get("speculate", False),
        env=tuple((JOB_DEFAULTS | dict(options.get("env", ()))).items()),
        cwd=os.path.abspath(options["cwd"]) if "cwd" in options else None,
        python=bundle.python,
        packages=bundle.packages,
        output=options.get("output"),
        owner=this_owner(),
    )
