"""Remembers which further packages the jobs that import certain ones have turned out to ask for.

Importing scikit-learn imports pandas if it is there. The next such job describes pandas in its
plan, so that it can use a warm runner, and takes pandas along if it outlives its client.
"""

import hashlib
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
        content = "\n".join(sorted(known | new)).encode("ascii", "replace")
        settings.write_cached(file, content, KEPT_LISTS)


def _file(plan: PackagePlan) -> Path:
    known = plan.by_name()
    key = ascii([known[name].metadata for name in plan.wanted])
    return settings.folders().cache / "companions" / hashlib.sha256(key.encode()).hexdigest()[:32]
