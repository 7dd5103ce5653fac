"""Whether the client's files of a package work on this drone, and what to do if they do not."""

import sys
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from packaging import tags
from packaging.specifiers import SpecifierSet
from packaging.version import InvalidVersion, Version

from hive.errors import JobSetupError
from hive.packages.installer_settings import configured_indexes
from hive.packages.plan import Package, PackagePlan
from hive.system.machine import libc

_GIVE_A_FILE = "Name a version for the drones in a requirements file, and give that to --packages."


def fits(package: Package, plan: PackagePlan, python: str) -> bool:
    """`python` is the version that would import it."""
    own = {tag for text in package.tags for tag in _parsed(text)} & _supported(python)
    if own and all(tag.platform.startswith("linux_") for tag in own):
        # It was compiled on the client. Conda's builds also need libraries that are conda's own.
        older = _is_older(libc(), plan.libc) or bool(libc()) != bool(plan.libc)
        return not older and package.origin != "conda" and _allows(package, python)
    is_pure = any(tag.platform == "any" for tag in own)
    return bool(own) and (is_pure or package.origin != "conda") and _allows(package, python)


def check_may_fetch(package: Package, plan: PackagePlan, python: str) -> None:
    """Raises JobSetupError if an index could have somebody else's package of that name."""
    if not _allows(package, python):
        raise JobSetupError(
            f"Your {package} needs Python {package.python}, and the drone has {python}. "
            f"Install Python {plan.python.rpartition('.')[0]} on the drone and restart it."
        )
    unfit = (
        f"Your {package} is built for {', '.join(package.tags)}, and does not work with the "
        f"drone's system and Python {python}."
    )
    if package.origin:
        raise JobSetupError(
            f"{unfit} It came from {package.origin}, so it is not fetched by name. {_GIVE_A_FILE}"
        )
    own_main, further = configured_indexes(Path(sys.prefix))
    unshared = sorted(set(plan.indexes) - set(further))
    if unshared or (plan.has_own_index and not (own_main or further)):
        index = unshared[0] if unshared else "your own main index"
        raise JobSetupError(
            f"{unfit} It may have come from {index}, which the drone does not use, so it is not "
            f"fetched by name. {_GIVE_A_FILE}"
        )


def is_same_version(first: str, second: str) -> bool:
    """The name of a metadata folder may spell a version differently."""
    if first == second:
        return True
    with suppress(InvalidVersion):
        return Version(first) == Version(second)
    return False


def _allows(package: Package, python: str) -> bool:
    with suppress(ValueError):
        return SpecifierSet(package.python).contains(python, prereleases=True)
    return True


def _is_older(first: str, second: str) -> bool:
    with suppress(InvalidVersion):
        return Version(first) < Version(second)
    return False


def _parsed(text: str) -> frozenset[tags.Tag]:
    with suppress(ValueError):
        return tags.parse_tag(text)
    return frozenset()


@lru_cache(maxsize=8)
def _supported(python: str) -> frozenset[tags.Tag]:
    version = tuple(map(int, python.split(".")[:2]))
    if version == sys.version_info[:2]:
        return frozenset(tags.sys_tags())
    name = "cp{}{}".format(*version)
    return frozenset([*tags.cpython_tags(version, [name]), *tags.compatible_tags(version, name)])
