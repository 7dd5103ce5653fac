"""Reads the packages that a pyproject.toml or a uv.lock declares."""

import subprocess
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from hive.errors import InputError
from hive.limits import MIB
from hive.packages import sources
from hive.packages.plan import Requirements, canonical

MAX_FILE_BYTES = 32 * MIB
"""The largest lock files have a few megabytes."""
_EXPORT_SECONDS = 60


@dataclass
class Declared:
    """The packages that one file asks for, and where it says that they come from."""

    file: Path
    packages: list[Requirement] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    settings: sources.Settings = field(default_factory=dict)
    python: str = ""
    refusals: list[str] = field(default_factory=list)
    """What is wrong with installing them on a drone. Their names are of use even so."""

    def to_install(self, packages: list[Requirement]) -> Requirements:
        if self.refusals:
            raise InputError(self.refusals[0])
        names = (canonical(package.name) for package in packages)
        settings = sources.for_packages(self.settings, names, self.file)
        wanted = tuple(sorted(set(map(str, packages))))
        return Requirements(wanted, tuple(self.constraints), sources.as_json(settings))


def read_pyproject(file: Path) -> Declared:
    table = _read_toml(file)
    project, tool = table.get("project", {}), table.get("tool", {})
    declared = Declared(file, settings=sources.read_settings(tool, file))
    for key in ("dependencies", "dynamic"):
        value = project.get(key, []) if isinstance(project, dict) else None
        if not isinstance(value, list) or not all(isinstance(each, str) for each in value):
            raise InputError(f"{file}: {key} in [project] must be a list of strings.")
    try:
        declared.packages = [Requirement(each) for each in project.get("dependencies", ())]
        declared.python = str(SpecifierSet(str(project.get("requires-python", ""))))
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None
    export = "Export them to a requirements file and give that, or use --packages mine."
    if "project" not in table or "dependencies" in project.get("dynamic", ()):
        declared.refusals.append(f"{file} does not list its dependencies in [project]. {export}")
    for name in ("poetry", "pdm"):
        if isinstance(tool.get(name), dict) and tool[name].get("source"):
            declared.refusals.append(f"{file} names indexes for {name}. {export}")
    return declared


def read_lock(file: Path) -> Declared:
    """The versions that `uv sync --no-dev` would install, each from where it was locked."""
    beside = file.with_name("pyproject.toml")
    if not beside.is_file():
        raise InputError(f"{file} needs its pyproject.toml beside it.")
    declared = Declared(file, python=read_pyproject(beside).python)
    lines = _export(file)  # first, so that uv has checked the file's shape
    locked = {
        (canonical(each["name"]), each.get("version")): each["source"]
        for each in _read_toml(file).get("package", ())
    }
    indexes: dict[str, str] = {}
    for line in lines:
        try:
            package = Requirement(line)
        except ValueError:
            declared.refusals.append(
                f"{file} takes {line.removeprefix('-e ')} from this machine, and drones do not "
                f"have it. {sources.INSTALL_IT_HERE}"
            )
            continue
        declared.packages.append(package)
        name, version = canonical(package.name), str(package.specifier).removeprefix("==")
        registry = locked.get((name, version), {}).get("registry")
        if registry and sources.PUBLIC_INDEX not in registry:
            index = indexes.setdefault(sources.as_url(registry, file), f"locked-{len(indexes)}")
            marker = {"marker": str(package.marker)} if package.marker else {}
            by_name = declared.settings.setdefault("sources", {})
            by_name.setdefault(name, []).append({"index": index, **marker})
    for url, name in indexes.items():
        index_table = {"name": name, "url": url, "explicit": True}
        if url.startswith("file:") and not _is_simple_index(url, declared):
            index_table["format"] = "flat"
        declared.settings.setdefault("index", []).append(index_table)
    return declared


def read_text(file: Path, errors: str = "strict") -> str:
    """PowerShell writes `pip freeze > FILE` as UTF-16."""
    try:
        with open(file, "rb") as opened:
            data = opened.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{file} is over {MAX_FILE_BYTES // MIB} MiB: it lists no packages.")
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return data.decode("utf-16" if is_wide else "utf-8-sig", errors)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None


def _is_simple_index(url: str, declared: Declared) -> bool:
    """A lock does not tell a folder of wheels from one with a folder for each package."""
    from urllib.request import url2pathname

    folder = Path(url2pathname(url.removeprefix("file://")))
    return any((folder / name).is_dir() for name in declared.settings["sources"])


def _export(lock: Path) -> list[str]:
    from uv import find_uv_bin

    how = ["--frozen", "--offline", "--no-cache", "--no-python-downloads", "--color", "never"]
    what = ["--no-default-groups", "--no-emit-project", "--no-hashes", "--no-header"]
    try:
        done = subprocess.run(
            [find_uv_bin(), "export", *how, *what, "--project", lock.parent],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_EXPORT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"Cannot run uv to read {lock}: {error}") from None
    if done.returncode:
        raise InputError(f"Cannot read {lock}. uv said:\n{done.stderr.strip()}")
    lines = map(str.strip, done.stdout.splitlines())
    return [line for line in lines if line and not line.startswith("#")]
