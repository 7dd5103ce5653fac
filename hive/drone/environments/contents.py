"""Fills a new virtual environment by its recipe."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from hive.drone.environments import installer
from hive.drone.environments.recipe import CopyPackages, Recipe
from hive.drone.environments.wheel_records import match_their_records
from hive.errors import JobSetupError
from hive.packages.installed import metadata_folders
from hive.packages.plan import Package, canonical
from hive.packages.sources import Settings
from hive.runner import client_packages
from hive.system.launchers import PROGRAMS, PYTHON, SITE_PACKAGES, write_launcher

_FINDER = "_hive_client_packages"
_ENTRY_POINT = re.compile(r"\s*([\w.]+)\s*:\s*([\w.]+)\s*(\[.*\]\s*)?")


def finder_source() -> str:
    return Path(client_packages.__file__).read_text("utf-8")


def site_folder(environment: Path) -> Path:
    return next(environment.glob(SITE_PACKAGES))


async def fill(
    environment: Path,
    requirements: Sequence[str],
    recipe: Recipe,
    copy: CopyPackages | None,
    uv_cache: Path | None,
) -> bool:
    """Returns False if files from `uv_cache` differ from the hashes in their wheels.

    With no cache they are kept anyway, since some wheels overwrite each other's files.
    """
    site = site_folder(environment)
    if requirements or recipe.fetched:
        await _install(environment / PYTHON, requirements, recipe, uv_cache)
        if uv_cache and not await trio.to_thread.run_sync(match_their_records, environment):
            return False
    if recipe.fetched:
        await trio.to_thread.run_sync(_check_identities, site, recipe.fetched)
    if copy and recipe.copied:
        await copy(recipe.copied, site, environment)
    await trio.to_thread.run_sync(_add_own_files, environment, site, recipe)
    return True


async def _install(
    python: Path, requirements: Sequence[str], recipe: Recipe, uv_cache: Path | None
) -> None:
    wanted = [*requirements, *(f"{each.name}=={each.version}" for each in recipe.fetched)]
    settings = json.loads(recipe.settings or "{}")
    # Building from source would run the code of a package that has not been recognised yet.
    wheels_only = [each.name for each in recipe.fetched] if requirements else [":all:"]
    options = [f"--only-binary={name}" for name in wheels_only] + _as_options(settings)
    # A requirement with a marker that is never true is uv's way to leave a package out.
    left_out = [f"{name}; sys_platform == 'none'" for name in recipe.never_fetched]
    files = {
        "--constraint": [*recipe.constraints, *settings.get("constraint-dependencies", ())],
        "--override": [*left_out, *settings.get("override-dependencies", ())],
    }
    with TemporaryDirectory() as folder:
        for option, lines in files.items():
            if lines:
                (file := Path(folder, f"{option[2:]}s.txt")).write_text("\n".join(lines), "utf-8")
                options += [option, file.as_uri()]
        if "sources" in settings:  # uv takes these only from a project
            project = {"name": "hive-job", "version": "0", "dependencies": wanted}
            tables = {key: settings[key] for key in ("sources", "index") if key in settings}
            text = f"project = {_toml(project)}\ntool = {_toml({'uv': tables})}\n"
            (file := Path(folder, "pyproject.toml")).write_text(text, "utf-8")
            options, wanted = [*options, "--requirement", str(file)], []
        await installer.install(python, wanted, uv_cache, options, settings)


def _as_options(settings: Settings) -> list[str]:
    """Options outrank the drone's own settings, and uv refuses one that it cannot follow."""
    options = ["--no-index"] * bool(settings.get("no-index"))
    for index in settings.get("index", ()):
        if index.get("explicit"):
            continue
        if index.get("format") == "flat":
            options.append(f"--find-links={index['url']}")
        else:
            name = f"{index['name']}=" if "name" in index else ""
            options.append(f"--{'default-' * bool(index.get('default'))}index={name}{index['url']}")
    for key in ("extra-index-url", "find-links"):
        options += [f"--{key}={place}" for place in settings.get(key, ())]
    single = ("index-url", "index-strategy", "exclude-newer", "prerelease", "resolution")
    return options + [f"--{key}={settings[key]}" for key in single if key in settings]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _check_identities(site: Path, fetched: Sequence[Package]) -> None:
    """Installers do not record which index they used, so the name alone proves nothing."""
    from hive.packages.metadata import identity_of

    folders = {canonical(e.name.partition("-")[0]): Path(e.path) for e in metadata_folders([site])}
    for package in fetched:
        if identity_of(folders[package.name]) != package.identity:
            raise JobSetupError(
                f"The drone's index has a {package} that is not the one that you have installed: "
                "its author or summary differs. Name its index or URL in a requirements file, "
                "and give that to --packages."
            )


def _add_own_files(environment: Path, site: Path, recipe: Recipe) -> None:
    for name, target in recipe.scripts:
        if (parsed := _ENTRY_POINT.fullmatch(target)) and Path(name).name == name:
            write_launcher(str(environment / PROGRAMS / name), parsed[1], parsed[2])
    lines = [f"import site; site.addsitedir({folder!a})" for folder in recipe.folders]
    if recipe.asks_for_more:
        (site / f"{_FINDER}.py").write_text(finder_source(), "utf-8")
        lines.append(f"import {_FINDER}; {_FINDER}.install()")
    if lines:  # named to come last, after the folders that the packages' own .pth files add
        (site / "zzz_hive.pth").write_text("\n".join(lines) + "\n")
