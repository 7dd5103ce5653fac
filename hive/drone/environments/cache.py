"""The Pythons that a drone can offer, and the virtual environments that jobs ask for."""

import hashlib
import json
import os
import re
import shutil
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import trio

from hive.bundle.folder_cache import FolderCache
from hive.drone.environments import installer
from hive.errors import HiveError, InputError
from hive.limits import GIB

MAX_ENVIRONMENTS = 20
MAX_BYTES = 20 * GIB
"""Room for a few environments with GPU libraries, which take gigabytes each."""
INSTALL_SECONDS = 3600
"""Long enough to compile a large package from source."""
_SEARCH_SECONDS = 20
"""uv starts every interpreter that it finds, and one of them may hang."""
_POLL_SECONDS = 0.05
"""How often to look whether another process has finished building the same environment."""
_OLDEST = (3, 11)
"""The oldest Python that a runner works on."""
_FORMAT = 1
"""Part of each environment's name, to be raised when they are built differently."""
_OWN = ".".join(map(str, sys.version_info[:3]))


class Environments:
    """Gives each job an interpreter, building a virtual environment once for each recipe."""

    def __init__(self, folder: Path) -> None:
        self._cache = FolderCache(folder, MAX_ENVIRONMENTS, MAX_BYTES)
        self._pythons = {_OWN: sys.executable}

    def pythons(self) -> tuple[str, ...]:
        """Our own version, then those that `find_pythons` found, newest first."""
        return tuple(self._pythons)

    async def find_pythons(self) -> tuple[str, ...]:
        """Looks for other installed versions. Where uv cannot look, our own is still there."""
        listing = ["python", "list", "--only-installed", "--offline", "--output-format", "json"]
        with suppress(HiveError, ValueError), trio.move_on_after(_SEARCH_SECONDS):
            for version, path in _usable(json.loads(await installer.run(*listing))):
                self._pythons.setdefault(version, path)
        return self.pythons()

    async def python_for(self, version: str, packages: tuple[str, ...]) -> Path:
        """An interpreter of that version which can import those packages."""
        if version in (_OWN, "") and not packages:
            return Path(sys.executable)
        base = await self._base(version or _OWN)
        wanted = _requirements(packages)
        recipe = json.dumps([_FORMAT, version or _OWN, os.path.realpath(base), wanted])
        name = hashlib.sha256(recipe.encode()).hexdigest()[:32]
        try:
            with self._cache.using(name) as folder:
                await self._build_once(folder, base, wanted)
        except OSError as error:
            raise HiveError(
                f"Cannot build an environment in {self._cache.folder}: {error}."
            ) from error
        return _python_in(folder)

    def sweep(self, keep: Collection[Path] = ()) -> None:
        """Bounds the cache. `keep` has the interpreters that this drone's runners still use."""
        self._cache.sweep({python.parent.parent.name for python in keep})

    def close(self) -> None:
        self._cache.close()

    async def _base(self, version: str) -> str:
        if version not in self._pythons and version not in await self.find_pythons():
            raise HiveError(f"This drone has no Python {version}, only {', '.join(self._pythons)}.")
        return self._pythons[version]

    async def _build_once(self, folder: Path, base: str, packages: list[str]) -> None:
        while not _python_in(folder).exists():
            if (lock := self._cache.lock(f"{folder.name}.build")) is None:
                await trio.sleep(_POLL_SECONDS)
                continue
            with lock:
                if not _python_in(folder).exists():
                    await _build(folder, base, packages)
                return


async def _build(folder: Path, base: str, packages: list[str]) -> None:
    draft = folder.with_name(f".{folder.name}.{os.urandom(8).hex()}")
    try:
        await installer.run("venv", "--no-project", "--relocatable", "--python", base, str(draft))
        if packages:
            await _install(draft, packages)
        shutil.rmtree(folder, ignore_errors=True)  # one whose base interpreter has gone
        draft.rename(folder)
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(shutil.rmtree, draft, True)


async def _install(folder: Path, packages: list[str]) -> None:
    try:
        with trio.fail_after(INSTALL_SECONDS):
            await installer.install(_python_in(folder), packages)
    except installer.UvFailed as error:
        raise InputError(f"Cannot install {', '.join(packages)}. {error}") from None
    except trio.TooSlowError:
        raise InputError(
            f"Installing {', '.join(packages)} took over {INSTALL_SECONDS} s. "
            "Check that the drone can reach its package index."
        ) from None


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


def _python_in(folder: Path) -> Path:
    return folder / "bin" / "python"
