"""On the client: works out a job's PackagePlan from its bundle and its `packages` option."""

import os
import re
import site
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

from msgspec.structs import replace

from hive import settings
from hive.bundle.build import Bundle
from hive.bundle.client_python import ClientPython
from hive.errors import InputError
from hive.packages import sources
from hive.packages.companions import companions_of
from hive.packages.files import fingerprint, installed_files
from hive.packages.installed import installed_packages
from hive.packages.installer_settings import configured_indexes
from hive.packages.plan import PackagePlan, Requirements, canonical, requirement_name
from hive.system.machine import libc
from hive.system.this_system import SYSTEM

if TYPE_CHECKING:
    from hive.packages.declared import Declared

_PROVIDED = frozenset({"hive", "tasksupport", "cloudpickle"})
"""Every runner can import these."""
_PYTHON = re.compile(r"python[0-9.]*")
_STARTS_PYTHON = re.compile(r"python[0-9.]*|.+\.(py|sh)")
_SHELL_WORDS = ("case", "cd", "eval", "exec", "export", "for", "if", "set", "source", "while")
"""A line may start with these, and they are on no PATH."""
_SHELL_SEPARATORS = re.compile(r"""[\s;|&()`'"<>]+""")


class PackageUse(NamedTuple):
    """What is known of a job's code."""

    modules: Collection[str]
    """Top-level names that it imports."""
    command: Sequence[str] = ()
    shell: bool = False
    is_pool: bool = False


class PackageChoice(NamedTuple):
    """The fields of a Spec that are about packages. The plan is None if drones need none."""

    python: str
    packages: tuple[str, ...]
    plan: PackagePlan | None


def choose_packages(
    bundle: Bundle, option: str, use: PackageUse, python: str, embedded: bool
) -> PackageChoice:
    """`python` is a specifier that the job has besides those of its headers."""
    client, python = bundle.client_python, both_pythons(python, bundle.python)
    if listed := _listed(bundle, option):
        requirements, python = listed[0], both_pythons(python, listed[1])
        if option == "auto" and not (requirements.settings or use.is_pool):
            return PackageChoice(python, requirements.packages, None)
        plan = PackagePlan("listed", client.version, python, requirements=requirements)
        if use.is_pool:  # its calls may refer to more, as joblib's do to joblib
            plan = _with_installed(plan, bundle, None, embedded)
        return PackageChoice(python, requirements.packages, plan)
    mode = cast(Literal["auto", "mine", "drone"], option)
    # A pool's functions may travel as code, which runs only on the same minor version.
    same_minor = f"=={client.version.rpartition('.')[0]}.*" if use.is_pool else ""
    plan = PackagePlan(mode, client.version, both_pythons(python, same_minor))
    same_python = embedded and _is_own_environment(client)
    if same_python and not (mode == "auto" and bundle.project and (use.modules or use.command)):
        return PackageChoice(python, (), None)
    declared, problem = _project_file(bundle.project)
    plan = _with_use(_with_installed(plan, bundle, declared, embedded), bundle, use, declared)
    if mode == "auto" and (plan.unknown_modules or plan.unknown_program or plan.needs_all_declared):
        plan = _with_lacking(plan, declared, problem)
    if same_python and not (plan.requirements.packages or plan.problem):
        return PackageChoice(python, (), None)
    return PackageChoice(python, (), plan if embedded else _with_fingerprints(plan))


def both_pythons(first: str, second: str) -> str:
    """The requires-python specifier that allows what both of these do."""
    return ",".join(dict.fromkeys(filter(None, f"{first},{second}".split(","))))


def _listed(bundle: Bundle, option: str) -> tuple[Requirements, str] | None:
    """What a file or the headers ask for, with the file's requires-python."""
    if os.path.isabs(option):
        declared = _read(Path(option))
        return declared.to_install(declared.packages), declared.python
    if option != "auto" or not bundle.packages:
        return None
    combined: sources.Settings = {}
    for header in bundle.headers:
        if header.tool:
            own = sources.read_settings(header.tool, header.script)
            own = sources.for_packages(own, map(requirement_name, bundle.packages), header.script)
            combined = sources.merged(combined, own, header.script)
    return Requirements(bundle.packages, settings=sources.as_json(combined)), ""


def _read(file: Path) -> "Declared":
    from hive.packages.declared import read_lock, read_pyproject
    from hive.packages.requirements_file import read_requirements

    if file.name == "uv.lock":
        return read_lock(file)
    return read_pyproject(file) if file.suffix.lower() == ".toml" else read_requirements(file)


def _project_file(project: Path | None) -> "tuple[Declared | None, str]":
    """What the project declares, or why that cannot be read. It may never be needed."""
    found = None
    for name in ("pyproject.toml", "requirements.txt"):
        if project and (project / name).is_file() and not (found and found.packages):
            try:
                earlier, found = found, _read(project / name)
                if earlier:
                    found.settings = sources.merged(earlier.settings, found.settings, found.file)
            except InputError as error:
                return None, str(error)
    return found, ""


def _is_own_environment(client: ClientPython) -> bool:
    """Whether a runner that this process starts finds the same packages by itself."""
    own = [*site.getsitepackages(), site.getusersitepackages()]
    own += os.environ.get("PYTHONPATH", "").split(os.pathsep)
    known = {Path(os.path.abspath(folder)) for folder in own if folder}
    return client.executable == Path(sys.executable) and known.issuperset(client.site_folders)


def _with_installed(
    plan: PackagePlan, bundle: Bundle, declared: "Declared | None", embedded: bool
) -> PackagePlan:
    client, project = bundle.client_python, declared.settings if declared else {}
    cache = settings.folders().cache / "installed"
    elsewhere = project.get("sources", {})
    installed = tuple(
        replace(each, origin=each.origin or "another index") if each.name in elsewhere else each
        for each in installed_packages(client.site_folders, client.version, cache)
    )
    if embedded:
        folders = tuple(map(str, client.site_folders))
        python = str(client.executable)
        return replace(plan, installed=installed, local_python=python, local_folders=folders)
    main, further = configured_indexes(client.executable.parent.parent, project)
    plan = replace(plan, system=SYSTEM)
    return replace(plan, installed=installed, indexes=further, has_own_index=main, libc=libc())


def _with_use(
    plan: PackagePlan, bundle: Bundle, use: PackageUse, declared: "Declared | None"
) -> PackagePlan:
    modules, known = set(use.modules) - _PROVIDED, plan.by_name()
    words = [*filter(None, _SHELL_SEPARATORS.split(" ".join(use.command)))]
    first = words[0] if words else ""
    runs_programs = bool(words) and (use.shell or not (first == "-m" or _PYTHON.fullmatch(first)))
    programs = set(words if use.shell else words[:1]) if runs_programs else set()
    wanted = {name for name in map(requirement_name, bundle.packages) if name in known}
    for package in plan.installed:
        if offered := programs.intersection([*dict(package.scripts), *package.programs]):
            wanted.update(package.requires if package.editable else [package.name])
            first = "" if first in offered else first
        if not modules.isdisjoint(package.modules):
            wanted.add(package.name)
    spare = _declared_and_installed(declared, plan)
    needs_all = runs_programs and any(map(_STARTS_PYTHON.fullmatch, words))
    if needs_all:
        wanted |= spare
    provided = {module for package in plan.installed for module in package.modules}
    return replace(
        plan,
        wanted=tuple(sorted(name for name in wanted if not known[name].editable)),
        spare=tuple(sorted(spare - wanted)),
        unknown_modules=tuple(sorted(modules - provided)),
        unknown_program=first if runs_programs and _could_be_in_a_package(first) else "",
        needs_all_declared=needs_all,
        runs_programs=runs_programs,
    )


def _could_be_in_a_package(program: str) -> bool:
    return program.replace("-", "_").isidentifier() and program not in _SHELL_WORDS


def _declared_and_installed(declared: "Declared | None", plan: PackagePlan) -> set[str]:
    known, names = plan.by_name(), set[str]()
    for requirement in declared.packages if declared else ():
        if package := known.get(canonical(requirement.name)):
            names.add(package.name)
            for extra in requirement.extras:
                names.update(dict(package.extras).get(canonical(extra), ()))
    return names


def _with_lacking(plan: PackagePlan, declared: "Declared | None", problem: str) -> PackagePlan:
    """Adds what the project declares and the client has not installed."""
    if declared is None:
        return replace(plan, problem=problem)
    from hive.packages.metadata import applies

    have = {*plan.by_name(), "hive-farm"}
    here = (package for package in declared.packages if applies(package, plan.python))
    lacking = [package for package in here if canonical(package.name) not in have]
    if not lacking:
        return plan
    try:
        if (lock := declared.file.with_name("uv.lock")).is_file():
            locked = _read(lock)
            pins = [each for each in locked.packages if canonical(each.name) not in have]
            # A lock that is out of date, or that has a package by its path, lacks some.
            if {canonical(each.name) for each in lacking} <= {canonical(p.name) for p in pins}:
                locked.refusals.clear()  # such a path is the user's own code, or is here already
                declared, lacking = locked, pins
        return replace(plan, requirements=declared.to_install(lacking))
    except InputError as error:
        return replace(plan, problem=str(error))


def _with_fingerprints(plan: PackagePlan) -> PackagePlan:
    """They let a drone recognise an environment that it has built, without asking for anything."""
    if plan.mode == "drone":
        return plan
    known, companions = plan.by_name(), companions_of(plan)
    for package in plan.with_requirements([*plan.wanted, *companions]):
        try:
            files = installed_files(Path(package.metadata))
            size = sum(file.status.st_size for file in files)
            known[package.name] = replace(package, fingerprint=fingerprint(files), size=size)
        except OSError:
            continue  # it is reported if a drone asks for this package
    spare = tuple(sorted(companions.union(plan.spare)))
    return replace(plan, installed=tuple(known.values()), spare=spare)
