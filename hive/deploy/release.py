"""What is installed on a host: this Hive's code and its dependencies, as archives."""

import hashlib
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path

import trio

from hive import __version__
from hive.deploy.dependencies import (
    HostPython,
    choose_dependencies,
    fetch_dependencies,
    own_package,
)
from hive.deploy.own_code import own_code, own_metadata, own_requirements
from hive.errors import HiveError
from hive.packages.files import PREFIX, SITE, installed_files
from hive.packages.plan import Package


class Releases:
    """Names and packs the release for each kind of host. It does each piece of work once."""

    def __init__(self) -> None:
        self._code = own_code()
        self._requirements = own_requirements()
        self._own_archive = _archive(self._code | own_metadata())
        self._archives: dict[str, bytes] = {}
        """By the metadata folder of one of this machine's packages."""
        self._fetched: dict[str, list[bytes] | str] = {}
        """By release: the archives of what came from an index, or why they did not."""
        self._locks: dict[str, trio.Lock] = defaultdict(trio.Lock)

    def name_for(self, host: HostPython) -> str:
        """It changes with any byte of Hive, since different builds share a version number."""
        chosen = choose_dependencies(self._requirements, host)
        parts = [host.python, host.tags[0], _digest(self._code), *sorted(set(chosen.lacking))]
        for package in sorted(chosen.fitting + chosen.unfit, key=str):
            is_own_build = package.origin and package in chosen.fitting
            parts += [str(package), _digest(_files_of(package)) if is_own_build else ""]
        return f"{__version__}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:12]}"

    async def packaging(self) -> bytes:
        """The library with which the agent describes its host."""
        if (package := own_package("packaging")) is None:
            raise HiveError("this machine's `packaging` library has no metadata: reinstall it")
        return await self._packed(package)

    async def archives_for(self, host: HostPython, say: Callable[[str], None]) -> list[bytes]:
        chosen, name = choose_dependencies(self._requirements, host), self.name_for(host)
        async with self._locks[name]:
            if name not in self._fetched and (chosen.unfit or chosen.lacking):
                names = sorted({*(package.name for package in chosen.unfit), *chosen.lacking})
                say(f"downloading {', '.join(names)} for {host}")
                with tempfile.TemporaryDirectory() as folder:
                    try:
                        packages = await fetch_dependencies(chosen, host, Path(folder))
                    except HiveError as error:
                        self._fetched[name] = str(error)
                    else:
                        self._fetched[name] = [await _pack(package) for package in packages]
        if isinstance(fetched := self._fetched.get(name, []), str):
            raise HiveError(fetched)
        return [self._own_archive, *fetched, *[await self._packed(p) for p in chosen.fitting]]

    async def _packed(self, package: Package) -> bytes:
        async with self._locks[package.metadata]:
            if package.metadata not in self._archives:
                self._archives[package.metadata] = await _pack(package)
        return self._archives[package.metadata]


async def _pack(package: Package) -> bytes:
    return await trio.to_thread.run_sync(lambda: _archive(_files_of(package)))


def _files_of(package: Package) -> dict[str, bytes]:
    """Console scripts are left out, since they name this machine's Python."""
    files = {}
    try:
        for name, path, _ in installed_files(Path(package.metadata)):
            folder, _, base = name.rpartition("/")
            if folder in (f"{PREFIX}/bin", f"{SITE}/bin"):
                if base in package.programs:
                    files[f"{PREFIX}/bin/{base}"] = Path(path).read_bytes()
            elif name.startswith(SITE):
                files[name] = Path(path).read_bytes()
    except OSError as error:
        raise HiveError(f"cannot read this machine's {package}: {error}") from None
    return files


def _digest(files: Mapping[str, bytes]) -> str:
    summary = hashlib.sha256()
    for name, content in sorted(files.items()):
        summary.update(f"{name!r} {len(content)}\n".encode())
        summary.update(content)
    return summary.hexdigest()


def _archive(files: Mapping[str, bytes]) -> bytes:
    buffer = BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()
