"""Decides whether two jobs have the same code, arguments and data."""

import hashlib
import os
import stat
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from hive.cli.commands.resume.written import WrittenFiles
from hive.packages.plan import PackagePlan
from hive.runner.command.plan import NUMBER, CommandPlan
from hive.wire.codec import pack, unpack
from hive.wire.tasks import Spec, TaskOptions
from tasksupport._values import BlobFolder, load

_NAMING_SUFFIXES = frozenset(
    [".py", ".sh", ".r", ".jl", ".pl", ".yaml", ".yml", ".toml", ".json", ".cfg", ".ini"]
)
"""Of code and settings, in which a task could be told to read the list of items."""
_NAMING_BYTES = 1024 * 1024


def short_hash(value: object) -> str:
    """Of plain values."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:24]


def _settings_key(spec: Spec, values: BlobFolder) -> str:
    """Leaves out what is known not to decide results, so that a new field of Spec counts."""
    args = spec.args
    if spec.command:  # Which of the folders that it names exist changes as its files come back.
        args = ascii(_plan(spec, values)._replace(folders=()).stored()).encode()
    decisive = replace(
        spec,
        args=args,
        title="",
        owner="",
        bundle="0" * 64,
        blobs=(),
        options=TaskOptions(copies=spec.options.copies),
        priority=0,
        speculate=False,
        keep=None,
        format="",
        package_plan=None,
    )
    if spec.package_plan is None:
        return short_hash(pack(decisive))
    packages: PackagePlan = unpack(Path(values.locate(spec.package_plan)).read_bytes(), PackagePlan)
    return short_hash(pack((decisive, packages.decisive())))


def is_numbered(spec: Spec, values: BlobFolder) -> bool:
    """Whether the command has `{#}`, so that an item's result depends on its position."""
    if not spec.command:
        return False
    plan = _plan(spec, values)
    parts = [*chain(*plan.words), *(variable.placeholder for variable in plan.variables)]
    return any(not isinstance(part, str) and part.modifier == NUMBER for part in parts)


def _plan(spec: Spec, values: BlobFolder) -> CommandPlan:
    return CommandPlan.from_stored(load(spec.args, values))


class Fingerprint(Struct, frozen=True, array_like=True):
    """All that decides a job's results but its items. Paths are from its folder."""

    settings: str
    """A hash of its arguments, options and packages."""
    digests: dict[bytes, str]
    """Of its files, as they would be had its command never run."""
    others: frozenset[bytes]
    """Files that are not its data: those that are or list its items, and those it prints to."""

    def differences(self, earlier: "Fingerprint") -> set[bytes]:
        """A file that one of the two lacks does not count if that one knows it not to be data."""
        return {
            path
            for path in self.digests.keys() | earlier.digests.keys()
            if self.digests.get(path) != earlier.digests.get(path)
            if all(path in side.digests or path not in side.others for side in (self, earlier))
        }


def fingerprint_of(
    spec: Spec,
    values: BlobFolder,
    files: Mapping[Path, str],
    written: WrittenFiles,
    inputs: Iterable[Path],
    item_list: Path | None,
    words: Collection[str],
) -> Fingerprint:
    """`files` are the bundle's, `inputs` those of `--files`, and `words` the command's."""
    here = os.path.join(os.getcwdb(), b"")
    not_data = _printed_to(files)
    if item_list:
        listed = {Path(os.path.abspath(item_list)), Path(os.path.realpath(item_list))}
        if listed.isdisjoint(files) or not _is_named(item_list.name, files.keys() - listed, words):
            not_data |= listed
    digests = {
        bytes(path).removeprefix(here): original
        for path, digest in files.items()
        if path not in not_data and (original := written.original(path, digest))
    }
    others = (os.path.abspath(bytes(path)).removeprefix(here) for path in (*inputs, *not_data))
    return Fingerprint(_settings_key(spec, values), digests, frozenset(others))


def _printed_to(files: Iterable[Path]) -> set[Path]:
    """Those that the shell has opened as this command's stdout or stderr."""
    streams, found = set(), set()
    for fd in (1, 2):
        with suppress(OSError):
            if stat.S_ISREG((status := os.fstat(fd)).st_mode):
                streams.add((status.st_dev, status.st_ino))
    for path in files if streams else ():
        with suppress(OSError):
            if ((status := path.stat()).st_dev, status.st_ino) in streams:
                found.add(path)
    return found


def _is_named(name: str, files: Iterable[Path], words: Collection[str]) -> bool:
    """Whether tasks may read that file too. A line that shows how to call `hive` is no sign."""
    if any(name in word for word in words):
        return True
    wanted = os.fsencode(name)
    for path in (path for path in files if path.suffix.lower() in _NAMING_SUFFIXES):
        with suppress(OSError), path.open("rb") as file:
            text = file.read(_NAMING_BYTES)
            lines = text.splitlines() if wanted in text else []
            if any(wanted in line and not _is_usage(line) for line in lines):
                return True
    return False


def _is_usage(line: bytes) -> bool:
    return any(flag in line for flag in (b"hive map", b"--lines", b"--csv", b"--json"))
