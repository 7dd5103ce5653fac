"""Finds Hive's dependencies for a host: among this machine's own, or else on an index."""

import platform
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import PathDistribution
from pathlib import Path

import msgspec
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.tags import parse_tag

from hive.drone.environments import installer
from hive.errors import HiveError
from hive.packages.installed import metadata_folders
from hive.packages.metadata import describe_all
from hive.packages.plan import Package, canonical

_PUBLIC_BUILDS = ("conda", "the system's packages")
"""Their compiled files need libraries of their own, but the index has the same code."""
_UV_GLIBCS = (*range(40, 30, -1), 28, 17)


class HostPython(msgspec.Struct, frozen=True):
    """The Python on a host, as the agent describes it."""

    python: str
    tags: list[str]
    markers: dict[str, str]
    account: str
    """The same under any name for this user on this host."""
    address: str
    """The one at which ssh reached the host."""

    @property
    def version(self) -> str:
        return self.markers["python_version"]

    def __str__(self) -> str:
        system, machine = self.markers["platform_system"], self.markers["platform_machine"]
        return f"Python {self.version} on {system} {machine}"


@dataclass
class HostDependencies:
    """All that Hive needs on one kind of host."""

    fitting: list[Package] = field(default_factory=list)
    unfit: list[Package] = field(default_factory=list)
    """The same versions come from an index."""
    lacking: list[str] = field(default_factory=list)
    """Requirements that apply only there, or that this machine's version does not meet there."""


def choose_dependencies(requirements: Iterable[str], host: HostPython) -> HostDependencies:
    chosen, seen = HostDependencies(), set()
    pending = [(line, "") for line in requirements]
    while pending:
        line, extra = pending.pop()
        wanted = Requirement(line)
        if wanted.marker and not wanted.marker.evaluate({**host.markers, "extra": extra}):
            continue
        package = own_package(name := canonical(wanted.name))
        if package is None or not _allows(package, host):
            wanted.marker = None
            chosen.lacking.append(str(wanted))
            continue
        if (name, "") not in seen:
            _check_can_go(package, host)
            (chosen.fitting if fits(package, host) else chosen.unfit).append(package)
        for extra in {"", *wanted.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                lines = PathDistribution(Path(package.metadata)).requires or ()
                pending += [(line, extra) for line in lines]
    return chosen


@cache
def own_package(name: str) -> Package | None:
    for entry in metadata_folders(folder for folder in sys.path if folder):
        if canonical(entry.name.rpartition(".")[0].partition("-")[0]) == name:
            for package in _described([Path(entry.path)]):
                return package
    return None


def fits(package: Package, host: HostPython) -> bool:
    tags = {str(tag) for text in package.tags for tag in parse_tag(text)} & set(host.tags)
    is_pure = any(tag.endswith("-any") for tag in tags)
    return is_pure or (bool(tags) and package.origin not in _PUBLIC_BUILDS)


async def fetch_dependencies(
    chosen: HostDependencies, host: HostPython, folder: Path
) -> list[Package]:
    """Downloads wheels on this machine, so that the host needs no internet."""
    options = ["--only-binary=:all:", f"--python-version={host.version}"]
    options.append(f"--python-platform={_uv_platform(host)}")
    pinned = [f"{package.name}=={package.version}" for package in chosen.unfit]
    have = {package.name for package in chosen.fitting}
    fetched: dict[str, Package] = {}
    for kind, wanted, more in (("same", pinned, ["--no-deps"]), ("new", chosen.lacking, [])):
        if not wanted:
            continue
        try:
            further = [*options, *more, f"--target={folder / kind}"]
            await installer.install(Path(sys.executable), wanted, None, further)
        except installer.UvFailed as error:
            raise HiveError(
                f"it has {host}, which needs other builds of {', '.join(sorted(wanted))}, and "
                f"this machine could not download them. A host with this machine's system and "
                f"Python {platform.python_version()} needs no download. {error}"
            ) from None
        for package in _described(Path(each.path) for each in metadata_folders([folder / kind])):
            if not fits(package, host):
                raise HiveError(f"the index has no build of {package} for its {host.tags[0]}")
            if package.name not in have:
                fetched.setdefault(package.name, package)
    return list(fetched.values())


def _described(folders: Iterable[Path]) -> tuple[Package, ...]:
    return describe_all(list(folders), (), platform.python_version())


def _allows(package: Package, host: HostPython) -> bool:
    version = host.markers["python_full_version"].rstrip("+")
    return SpecifierSet(package.python).contains(version, prereleases=True)


def _check_can_go(package: Package, host: HostPython) -> None:
    if package.editable:
        raise HiveError(f"Hive needs {package}, which is an editable install here: reinstall it")
    if not fits(package, host) and package.origin not in ("", *_PUBLIC_BUILDS):
        raise HiveError(
            f"this machine's {package} does not fit its {host}. That package came from "
            f"{package.origin}, so it is not fetched by name: reinstall it from the index"
        )


def _uv_platform(host: HostPython) -> str:
    machine = host.markers["platform_machine"].replace("arm64", "aarch64")
    platforms = {tag.rpartition("-")[2] for tag in host.tags}
    if machine in ("x86_64", "aarch64"):
        if host.markers["sys_platform"] == "darwin":
            return f"{machine}-apple-darwin"
        for minor in _UV_GLIBCS:
            if f"manylinux_2_{minor}_{machine}" in platforms:
                return f"{machine}-manylinux_2_{minor}"
        if any(name.startswith("musllinux_") for name in platforms):
            return f"{machine}-unknown-linux-musl"
    raise HiveError(
        f"there are no ready builds of Hive's dependencies for its {host}: "
        "install Hive there with pip, and use `hive service`"
    )
