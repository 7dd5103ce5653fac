"""The Pythons that a drone can offer, and the virtual environments that jobs ask for."""

import hashlib
import json
import logging
import os
import platform
import re
import shutil
import sys
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from pathlib import Path

import trio

from hive.bundle.storage import seal
from hive.bundle.storage.folder_cache import FolderCache
from hive.drone.environments import contents, installer
from hive.drone.environments.recipe import CopyPackages, Recipe
from hive.errors import HiveError, InputError, JobSetupError, NoRoomForJob, is_disk_full
from hive.limits import GIB
from hive.locks import machine_id
from hive.system.launchers import PYTHON

log = logging.getLogger("hive")

MAX_ENVIRONMENTS = 20
MAX_BYTES = 20 * GIB
"""Room for a few environments with GPU libraries, which take gigabytes each."""
MAX_UV_CACHES = 20
MAX_UV_BYTES = 10 * GIB
"""Enough that changing one package of a large environment does not download the others again."""
INSTALL_SECONDS = 3600
"""Long enough to compile a large package from source."""
_SEARCH_SECONDS = 20
"""uv starts every interpreter that it finds, and one of them may hang."""
_POLL_SECONDS = 0.05
"""How often to look whether another process has finished building the same environment."""
_OLDEST = (3, 11)
"""The oldest Python that a runner works on."""
_FORMAT = 2
"""Part of each environment's name, to be raised when they are built differently."""
OWN_PYTHON = ".".join(map(str, sys.version_info[:3]))

_Create = Callable[[Path, Path | None], Awaitable[bool]]
"""Makes an environment in a draft, with a cache for uv. Returns whether it looks sound."""


class CannotInstall(JobSetupError):
    """uv could not get what it was asked for from an index."""


class Environments:
    """Gives each job an interpreter, building a virtual environment once for each recipe."""

    def __init__(self, folder: Path, uv_folder: Path) -> None:
        self._cache = FolderCache(folder, MAX_ENVIRONMENTS, MAX_BYTES)
        self._downloads = FolderCache(uv_folder, MAX_UV_CACHES, MAX_UV_BYTES, machine_id())
        """uv's own cache. Each machine has one, since uv relies on file locks."""
        self._pythons = {OWN_PYTHON: sys.executable}

    def pythons(self) -> tuple[str, ...]:
        """Our own version, then those that `find_pythons` found, newest first."""
        return tuple(self._pythons)

    async def find_pythons(self) -> tuple[str, ...]:
        """Looks for other installed versions. Where uv cannot look, our own is still there."""
        listing = ["python", "list", "--only-installed", "--offline", "--output-format", "json"]
        with suppress(HiveError, ValueError), trio.move_on_after(_SEARCH_SECONDS):
            for version, path in _usable(json.loads(await installer.run("--no-cache", *listing))):
                self._pythons.setdefault(version, path)
        return self.pythons()

    async def python_for(self, version: str, packages: tuple[str, ...]) -> Path:
        """An interpreter of that version which can import those packages."""
        if version in (OWN_PYTHON, "") and not packages:
            return Path(sys.executable)
        return await self.build(version or OWN_PYTHON, packages, Recipe())

    async def build(
        self,
        version: str,
        packages: tuple[str, ...],
        recipe: Recipe,
        copy: CopyPackages | None = None,
    ) -> Path:
        """The interpreter of a virtual environment, which is built unless it is here already."""
        base = recipe.base or await self._base(version)
        wanted = _requirements(packages)
        system = await trio.to_thread.run_sync(_machine_kind)
        described = [_FORMAT, system, version, os.path.realpath(base), wanted]
        if any(recipe):
            described += [recipe.identity(), contents.finder_source()]
        name = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
        from_index = [*wanted, *(f"{each.name}=={each.version}" for each in recipe.fetched)]

        async def create(draft: Path, uv_cache: Path | None) -> bool:
            with trio.move_on_after(INSTALL_SECONDS):
                await installer.make_environment(draft / seal.FILES, base)
                return await contents.fill(draft / seal.FILES, wanted, recipe, copy, uv_cache)
            raise JobSetupError(
                f"Installing {', '.join([*from_index, *map(str, recipe.copied)])} took over "
                f"{INSTALL_SECONDS} s. Check that the drone can reach its package index."
            )

        try:
            with self._cache.using(name) as entry:
                await self._build_once(entry, create)
        except (OSError, installer.UvFailed) as error:
            raise self._explain(error, from_index) from error
        return _python_in(entry)

    def sweep(self, keep: Collection[Path] = (), make_room: bool = False) -> None:
        """Bounds the cache. `keep` has the interpreters that this drone's runners still use."""
        ours = (python for python in keep if python.is_relative_to(self._cache.folder))
        self._cache.sweep({python.parents[2].name for python in ours}, make_room)
        if make_room:
            self._downloads.sweep((), make_room)

    def close(self) -> None:
        self._cache.close()
        self._downloads.close()

    async def _base(self, version: str) -> str:
        if version not in self._pythons and version not in await self.find_pythons():
            raise JobSetupError(
                f"This drone has no Python {version}, only {', '.join(self._pythons)}."
            )
        return self._pythons[version]

    async def _build_once(self, entry: Path, create: _Create) -> None:
        if await _is_usable(entry):
            return
        while (lock := self._cache.lock(f"{entry.name}.build")) is None:
            await trio.sleep(_POLL_SECONDS)
        with lock:
            if await _is_usable(entry):
                return
            if entry.exists():
                log.warning("the environment %s has changed, and is built again", entry)
            draft = self._cache.draft(entry.name)
            try:
                with self._downloads.using(machine_id()) as uv_cache:
                    await self._build(draft, create, uv_cache)
                if entry.exists() and not _python_in(entry).exists():  # its base Python has gone
                    await trio.to_thread.run_sync(self._cache.discard, entry.name)
                await trio.to_thread.run_sync(self._cache.publish, entry.name, draft)
            finally:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(shutil.rmtree, draft, True)
                    await trio.to_thread.run_sync(self._downloads.sweep, ())

    async def _build(self, draft: Path, create: _Create, uv_cache: Path) -> None:
        """uv trusts its cache by name, so an install that looks wrong is repeated without it."""
        try:
            if await create(draft, uv_cache):
                return
        except installer.UvFailed as error:
            if not error.may_be_damaged_cache:
                raise
        await trio.to_thread.run_sync(shutil.rmtree, draft, True)
        await trio.to_thread.run_sync(self._downloads.discard, uv_cache.name)
        await create(draft, None)

    def _explain(self, error: OSError | installer.UvFailed, packages: list[str]) -> HiveError:
        folder, names = self._cache.folder, ", ".join(packages)
        if is_disk_full(error) if isinstance(error, OSError) else error.is_disk_full:
            return NoRoomForJob("the job's environment", folder)
        if isinstance(error, OSError) or not packages:
            return JobSetupError(f"Cannot build an environment in {folder}: {error}")
        if error.is_network_error:
            return CannotInstall(f"Cannot reach the package index to install {names}. {error}")
        return CannotInstall(f"Cannot install {names}. {error}")


async def _is_usable(entry: Path) -> bool:
    return _python_in(entry).exists() and await trio.to_thread.run_sync(seal.is_intact, entry)


def is_usable_python(version: str) -> bool:
    return tuple(map(int, version.split(".")[:2])) >= _OLDEST


def _usable(listing: object) -> list[tuple[str, str]]:
    found = []
    for python in listing if isinstance(listing, list) else ():
        match python:
            case {
                "implementation": "cpython",
                "variant": "default",
                "version": str(version),
                "path": str(path),
            } if re.fullmatch(r"\d+\.\d+\.\d+", version):
                found.append((tuple(map(int, version.split("."))), version, path))
    found.sort(key=lambda python: python[0], reverse=True)
    return [(version, path) for number, version, path in found if number >= _OLDEST]


def _requirements(packages: tuple[str, ...]) -> list[str]:
    """In a standard form. Each starts with a package's name, so none can pass for an option."""
    from packaging.requirements import Requirement

    try:
        return sorted({str(Requirement(package)) for package in packages})
    except ValueError as error:
        raise InputError(f"Cannot install {', '.join(packages)}: {error}") from error


def _machine_kind() -> list[str]:
    """Machines may share the folder. On Windows, finding this out may start a process."""
    return [platform.machine(), *platform.libc_ver()]


def _python_in(entry: Path) -> Path:
    return entry / seal.FILES / PYTHON
