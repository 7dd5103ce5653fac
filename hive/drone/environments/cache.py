"""The Pythons that a drone can offer, and the virtual environments that jobs ask for."""

import hashlib
import json
import logging
import os
import platform
import re
import shutil
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import trio

from hive.bundle import seal
from hive.bundle.folder_cache import FolderCache
from hive.drone.environments import installer
from hive.drone.environments.wheel_records import match_their_records
from hive.errors import HiveError, InputError, JobSetupError, NoRoomForJob, is_disk_full
from hive.limits import GIB
from hive.locks import machine_id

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
_OWN = ".".join(map(str, sys.version_info[:3]))


class Environments:
    """Gives each job an interpreter, building a virtual environment once for each recipe."""

    def __init__(self, folder: Path, uv_folder: Path) -> None:
        self._cache = FolderCache(folder, MAX_ENVIRONMENTS, MAX_BYTES)
        self._downloads = FolderCache(uv_folder, MAX_UV_CACHES, MAX_UV_BYTES, machine_id())
        """uv's own cache. Each machine has one, since uv relies on file locks."""
        self._pythons = {_OWN: sys.executable}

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
        if version in (_OWN, "") and not packages:
            return Path(sys.executable)
        base = await self._base(version or _OWN)
        wanted = _requirements(packages)
        system = [platform.machine(), *platform.libc_ver()]  # machines may share the folder
        recipe = json.dumps([_FORMAT, system, version or _OWN, os.path.realpath(base), wanted])
        name = hashlib.sha256(recipe.encode()).hexdigest()[:32]
        try:
            with self._cache.using(name) as entry:
                await self._build_once(entry, base, wanted)
        except (OSError, installer.UvFailed) as error:
            raise self._explain(error, wanted) from error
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

    async def _build_once(self, entry: Path, base: str, packages: list[str]) -> None:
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
                    await self._build(draft, base, packages, uv_cache)
                if (
                    entry.exists() and not _python_in(entry).exists()
                ):  # its base interpreter may have gone
                    await trio.to_thread.run_sync(self._cache.discard, entry.name)
                await trio.to_thread.run_sync(self._cache.publish, entry.name, draft)
            finally:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(shutil.rmtree, draft, True)
                    await trio.to_thread.run_sync(self._downloads.sweep, ())

    async def _build(self, draft: Path, base: str, packages: list[str], uv_cache: Path) -> None:
        """uv trusts its cache by name, so an install that looks wrong is repeated without it."""
        try:
            await _create(draft, base, packages, uv_cache)
            if await trio.to_thread.run_sync(match_their_records, draft / seal.FILES):
                return
        except installer.UvFailed as error:
            if not error.may_be_damaged_cache:
                raise
        await trio.to_thread.run_sync(shutil.rmtree, draft, True)
        await trio.to_thread.run_sync(self._downloads.discard, uv_cache.name)
        await _create(draft, base, packages, None)

    def _explain(self, error: OSError | installer.UvFailed, packages: list[str]) -> HiveError:
        folder, names = self._cache.folder, ", ".join(packages)
        if is_disk_full(error) if isinstance(error, OSError) else error.is_disk_full:
            return NoRoomForJob("the job's environment", folder)
        if isinstance(error, OSError) or not packages:
            return JobSetupError(f"Cannot build an environment in {folder}: {error}")
        if error.is_network_error:
            return JobSetupError(f"Cannot reach the package index to install {names}. {error}")
        return JobSetupError(f"Cannot install {names}. {error}")


async def _is_usable(entry: Path) -> bool:
    return _python_in(entry).exists() and await trio.to_thread.run_sync(seal.is_intact, entry)


async def _create(draft: Path, base: str, packages: list[str], uv_cache: Path | None) -> None:
    with trio.move_on_after(INSTALL_SECONDS):
        await installer.make_environment(draft / seal.FILES, base)
        if packages:
            await installer.install(_python_in(draft), packages, uv_cache)
        return
    raise JobSetupError(
        f"Installing {', '.join(packages)} took over {INSTALL_SECONDS} s. "
        "Check that the drone can reach its package index."
    )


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


def _python_in(entry: Path) -> Path:
    return entry / seal.FILES / "bin" / "python"
