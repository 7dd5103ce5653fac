"""Describes installed packages from their .dist-info and .egg-info folders."""

import hashlib
import json
import re
import sysconfig
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from importlib.metadata import PackageMetadata, PathDistribution
from os import PathLike
from pathlib import Path

from msgspec.structs import replace
from packaging.requirements import Requirement

from hive.packages.files import is_metadata, listed_files
from hive.packages.plan import Package, canonical, requirement_name

_ON_EVERY_DRONE = "hive-farm"
_NEVER_SENT = ("hive", "tasksupport", "sitecustomize", "usercustomize")
_MODULE_SUFFIXES = (".py", ".pyc", ".so", ".pyd")
_STRAY_FOLDERS = frozenset({"test", "tests", "doc", "docs", "example", "examples", "scripts"})
"""Unrelated packages install these by mistake, so having one in common means nothing."""
_IDENTITY_FIELDS = ("Summary", "Author", "Author-email", "Maintainer-email", "Home-page")
_METADATA_FILES = ("METADATA", "PKG-INFO")
_OF_THE_SYSTEM = re.compile(r";.*\b(sys_platform|platform_system|os_name)\b")
_INDEX_INSTALLERS = ("", "pip", "uv", "poetry", "pdm", "pipenv")


class _Distribution(PathDistribution):
    """Parses its metadata once, and without the README that follows the fields."""

    @cached_property
    def metadata(self) -> PackageMetadata:
        return super().metadata

    def read_text(self, filename: str | PathLike[str]) -> str | None:
        text = super().read_text(filename)
        return text.partition("\n\n")[0] if text and filename in _METADATA_FILES else text


def describe_all(
    folders: Sequence[Path], sites: Sequence[Path], python: str
) -> tuple[Package, ...]:
    """`folders` are the metadata folders in those `sites`."""
    packages: dict[str, Package] = {}
    lines: dict[str, list[str]] = {}
    owned = set(_NEVER_SENT)
    for folder in folders:
        # importlib.metadata raises all of these for what an interrupted installer leaves behind.
        with suppress(OSError, ValueError, TypeError, AttributeError):
            package, required = _describe(folder, python)
            owned.update(_modules(listed_files(folder)) if package.editable else package.modules)
            if package.name not in packages and package.name != _ON_EVERY_DRONE:
                packages[package.name], lines[package.name] = package, required
    for package in _without_metadata(sites, owned, python):
        if package.name not in packages:
            packages[package.name], lines[package.name] = package, []
    requirements = {name: _parsed(lines[name], packages) for name in packages}
    graph = _RequirementGraph(requirements, python)
    sharing = _sharing_a_folder(packages.values())
    return tuple(
        replace(
            package,
            requires=tuple(sorted(graph.required(name, "") | sharing[name])),
            extras=tuple(
                (extra, tuple(sorted(graph.required(name, extra)))) for extra, _ in package.extras
            ),
        )
        for name, package in sorted(packages.items())
    )


def identity_of(folder: Path) -> str:
    """A stranger who takes a private package's name does not know its description."""
    return _identity(_Distribution(folder).metadata)


def _identity(metadata: PackageMetadata) -> str:
    fields = [metadata.get_all(field) or [] for field in _IDENTITY_FIELDS]
    words = " ".join(value for values in fields for value in values if value != "UNKNOWN").split()
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]


def applies(requirement: Requirement, python: str, extra: str = "") -> bool:
    """Whether its marker is true for that version of Python on this machine."""
    environment = {"python_full_version": python, "implementation_version": python, "extra": extra}
    environment["python_version"] = ".".join(python.split(".")[:2])
    try:
        return requirement.marker is None or requirement.marker.evaluate(environment)
    except ValueError:  # one package too many does no harm
        return True


class _RequirementGraph:
    """What each installed package requires here, by its markers and extras."""

    def __init__(self, requirements: Mapping[str, list[Requirement]], python: str) -> None:
        self._requirements = requirements
        self._python = python

    def required(self, name: str, extra: str) -> set[str]:
        """What it names itself, and what the extras that it asks of those add."""
        found: set[str] = set()
        seen, pending = {(name, extra)}, [(name, extra)]
        while pending:
            owner, chosen = pending.pop()
            for requirement in self._requirements[owner]:
                other = canonical(requirement.name)
                if other in self._requirements and applies(requirement, self._python, chosen):
                    found.add(other)
                    extras = {(other, canonical(each)) for each in requirement.extras} - seen
                    seen |= extras
                    pending += extras
        return found - {name}


def _describe(folder: Path, python: str) -> tuple[Package, list[str]]:
    distribution = _Distribution(folder)
    metadata = distribution.metadata
    fields = {key: (metadata.get_all(key) or [""])[0] for key in ("Name", "Version")}
    if not all(fields.values()):
        raise ValueError(f"{folder} has no name or version")
    files = listed_files(folder)
    source = json.loads(distribution.read_text("direct_url.json") or "{}")
    editable = bool(source.get("dir_info", {}).get("editable"))
    scripts = {
        entry.name: entry.value
        for entry in distribution.entry_points
        if entry.group in ("console_scripts", "gui_scripts")
    }
    in_bin = {Path(file).name for file in files if file.lstrip("./").startswith("bin/")}
    extras = sorted({canonical(extra) for extra in metadata.get_all("Provides-Extra") or ()})
    package = Package(
        canonical(fields["Name"]),
        fields["Version"],
        str(folder),
        modules=() if editable else _modules(files),
        extras=tuple((extra, ()) for extra in extras),
        scripts=tuple(sorted(scripts.items())),
        programs=tuple(sorted(in_bin - scripts.keys())),
        tags=_tags(distribution.read_text("WHEEL") or "", files, python),
        python=(metadata.get_all("Requires-Python") or [""])[0],
        origin=_origin(distribution, source),
        identity=_identity(metadata),
        editable=editable,
        requires_by_system=_by_system(distribution.requires or []),
    )
    return package, distribution.requires or []


def _by_system(lines: Sequence[str]) -> tuple[str, ...]:
    plain = [line.strip() for line in lines if "extra" not in line.partition(";")[2]]
    names = {requirement_name(line) for line in plain if _OF_THE_SYSTEM.search(line)}
    return tuple(line for line in plain if requirement_name(line) in names)


def _without_metadata(sites: Sequence[Path], owned: set[str], python: str) -> Iterator[Package]:
    """Modules that were copied or linked into site-packages. Each counts as a package."""
    for site in sites:
        with suppress(OSError):
            for path in sorted(site.iterdir()):
                module = path.name.partition(".")[0]
                if module not in owned and not module.startswith("_"):
                    files = [] if is_metadata(path.name) else listed_files(path)
                    if _modules(files) == (module,):
                        yield Package(
                            canonical(module),
                            "",
                            str(path),
                            modules=(module,),
                            tags=_tags("", files, python),
                            origin="no installer",
                        )


def _parsed(lines: Iterable[str], installed: Container[str]) -> list[Requirement]:
    """Leaves out what is not installed, which is most of it, since parsing is slow."""
    parsed = []
    for line in lines:
        if requirement_name(line.strip()) in installed:
            with suppress(ValueError):  # the package is then sent when it is imported
                parsed.append(Requirement(line))
    return parsed


def _modules(files: Iterable[str]) -> tuple[str, ...]:
    names = set()
    for file in files:
        top, slash, _ = file.partition("/")
        if file.endswith(_MODULE_SUFFIXES):
            names.add(top if slash else top.partition(".")[0])
    return tuple(sorted(filter(str.isidentifier, names)))


def _tags(wheel: str, files: Iterable[str], python: str) -> tuple[str, ...]:
    if tags := [line[4:].strip() for line in wheel.splitlines() if line.startswith("Tag:")]:
        return tuple(tags)
    if not any(file.endswith((".so", ".pyd", ".dylib", ".dll")) for file in files):
        return ("py3-none-any",)
    abi = "cp" + "".join(python.split(".")[:2])
    return (f"{abi}-{abi}-{canonical(sysconfig.get_platform()).replace('-', '_')}",)


def _origin(distribution: PathDistribution, source: Mapping[str, object]) -> str:
    installer = (distribution.read_text("INSTALLER") or "").strip().lower().partition(" ")[0]
    classifiers = distribution.metadata.get_all("Classifier") or ()
    if installer not in _INDEX_INSTALLERS:
        return installer
    if source:
        return "a path" if str(source.get("url")).startswith("file:") else "a URL"
    if distribution.read_text("RECORD") is None:
        return "the system's packages"
    if "+" in distribution.version or any(each.startswith("Private ::") for each in classifiers):
        return "another index"  # the public one takes neither
    return ""


def _sharing_a_folder(packages: Iterable[Package]) -> dict[str, set[str]]:
    """The parts of a namespace package go together, since an import names only the whole."""
    owners: dict[str, set[str]] = defaultdict(set)
    for package in packages:
        for module in set(package.modules) - _STRAY_FOLDERS:
            owners[module].add(package.name)
    sharing: dict[str, set[str]] = defaultdict(set)
    for names in owners.values():
        for name in names:
            sharing[name] |= names - {name}
    return sharing
