"""Remembers which further packages the jobs that import certain ones have turned out to ask for.

Importing scikit-learn imports pandas if it is there. The next such job describes pandas in its
plan, so that it can use a warm runner, and takes pandas along if it outlives its client.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hive import settings
from hive.packages.plan import PackagePlan

KEPT_LISTS = 256


def companions_of(plan: PackagePlan) -> set[str]:
    with suppress(OSError):
        return set(_file(plan).read_text("ascii", "replace").split()) & plan.by_name().keys()
    return set()


def remember_companions(plan: PackagePlan, names: Iterable[str]) -> None:
    """Jobs that are known to import nothing have nothing in common, so they are not noted."""
    known, file = companions_of(plan), _file(plan)
    if plan.wanted and (new := set(names) - known):
        with suppress(OSError):  # the next job then asks again
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            file.write_text("\n".join(sorted(known | new)), "ascii", "replace")
            for old in sorted(file.parent.iterdir(), key=os.path.getmtime)[:-KEPT_LISTS]:
                old.unlink()


def _file(plan: PackagePlan) -> Path:
    known = plan.by_name()
    key = ascii([known[name].metadata for name in plan.wanted])
    return settings.folders().cache / "companions" / hashlib.sha256(key.encode()).hexdigest()[:32]
