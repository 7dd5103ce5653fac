"""What a client tells the drones about a job's packages. It is stored as a blob of the job."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Literal

from hive.wire.tasks import Structure

_NAMED = 3


@lru_cache(maxsize=4096)  # a drone needs those of all its packages for each runner
def canonical(name: str) -> str:
    """The one spelling of a package's name."""
    return re.sub(r"[-_.]+", "-", name).lower()


def requirement_name(requirement: str) -> str:
    return canonical(re.split(r"[^\w.-]", requirement)[0])


def some_of(names: Iterable[object]) -> str:
    """For a message: the first few, and how many more there are."""
    words = list(map(str, names))
    more = f" and {len(words) - _NAMED} more" if len(words) > _NAMED else ""
    return ", ".join(words[:_NAMED]) + more


class Package(Structure, frozen=True):
    """A distribution that is installed on the client."""

    name: str
    version: str
    metadata: str
    """The path of its .dist-info or .egg-info folder on the client, or of a module with none."""
    modules: tuple[str, ...] = ()
    """The top-level names that it makes importable."""
    requires: tuple[str, ...] = ()
    """The installed packages that must go with it."""
    extras: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The installed packages that each of its extras adds."""
    scripts: tuple[tuple[str, str], ...] = ()
    """Its console scripts: each one's name, and `module:function`."""
    programs: tuple[str, ...] = ()
    """The names of its other files in `bin`."""
    tags: tuple[str, ...] = ()
    """Those of its wheel, which say where its files work."""
    python: str = ""
    """Its Requires-Python."""
    origin: str = ""
    """Where it was installed from, in words, unless that may have been the usual index."""
    identity: str = ""
    """A hash of the metadata that all wheels of one release have in common."""
    editable: bool = False
    """Its code is the user's own, and ships in the bundle."""
    fingerprint: str = ""
    """Changes with any of its files. It is taken only for packages that are known to be needed."""
    size: int = 0
    requires_by_system: tuple[str, ...] = ()
    """Its requirements, as written, of the packages that only some systems need."""

    def __str__(self) -> str:
        return f"{self.name} {self.version}".rstrip()


class Requirements(Structure, frozen=True):
    """Packages to install from an index, as a header or a project's files list them."""

    packages: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()
    """Lines of a constraints file. They may carry hashes."""
    settings: str = ""
    """A `[tool.uv]` table as JSON, with the sources and indexes to use."""


class PackagePlan(Structure, frozen=True):
    """All that a drone needs to choose a job's packages."""

    mode: Literal["auto", "mine", "drone", "listed"]
    """`listed` means that a header or a file names them, in `requirements`."""
    python: str
    """The version of the client's Python."""
    allowed_pythons: str = ""
    """A requires-python specifier."""
    installed: tuple[Package, ...] = ()
    wanted: tuple[str, ...] = ()
    """Those of `installed` that the job is known to use itself."""
    spare: tuple[str, ...] = ()
    """Others that it may use. They are sent with a job that outlives its client."""
    requirements: Requirements = Requirements()
    """Unless they are `listed`: what the project declares and the client lacks."""
    unknown_modules: tuple[str, ...] = ()
    """Imports that no package on the client provides."""
    unknown_program: str = ""
    """The command's program, if no package on the client provides it."""
    needs_all_declared: bool = False
    """The command runs Python code whose imports are not known."""
    runs_programs: bool = False
    """The tasks are programs, which may start Pythons of their own."""
    problem: str = ""
    """Why what the project declares cannot be installed."""
    indexes: tuple[str, ...] = ()
    """Where the client's installers look besides their main index, without passwords."""
    has_own_index: bool = False
    """Their main index is not the public one."""
    libc: str = ""
    local_python: str = ""
    """For an embedded hive: the client's interpreter, whose packages are used where they are."""
    local_folders: tuple[str, ...] = ()
    system: str = ""
    """The system for which each package's `requires` has been worked out."""

    def by_name(self) -> dict[str, Package]:
        return {package.name: package for package in self.installed}

    def decisive(self) -> object:
        """What decides the job's results. Installing an unrelated package does not change it."""
        used = self.with_requirements(self.wanted)
        return self.mode, self.requirements, [(p.name, p.version, p.fingerprint) for p in used]

    def with_requirements(
        self, names: Iterable[str], present: Collection[str] = ()
    ) -> list[Package]:
        """These packages and all that they require, short of those that are `present`."""
        known, found = self.by_name(), dict[str, Package]()
        pending = list(names)
        while pending:
            name = pending.pop()
            if name in known and name not in found and name not in present:
                found[name] = known[name]
                pending += known[name].requires
        return [found[name] for name in sorted(found) if not found[name].editable]
