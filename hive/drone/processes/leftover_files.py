"""Collects the files of a task whose runner has crashed or run out of time, and so could not."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hive.runner.collecting import FileCollector, matches
from hive.runner.protocol import WrittenFile
from hive.runner.sent_mark import SentMark
from hive.runner.workspace import BYTECODE, Change, is_as_placed, relative_name
from tasksupport._blobs import BlobFolder


def collect_leftovers(
    runner_folder: Path,
    bundle: Path,
    cwd: str,
    blobs: Path,
    patterns: tuple[str, ...] | None,
    pool: bool,
) -> list[WrittenFile]:
    """`bundle` is what the runner's own was copied from, and `cwd` where in it tasks start."""
    root, store, changes = runner_folder / "bundle", BlobFolder(blobs), []
    for path, status in _written(root):
        source, mode = bundle / path.relative_to(root), None
        with suppress(OSError):
            shipped = source.stat()
            if (shipped.st_size, shipped.st_mtime_ns) == (status.st_size, status.st_mtime_ns):
                continue
            mode = stat.S_IMODE(shipped.st_mode | stat.S_IWUSR)
        changes.append(Change(relative_name(path, root / cwd), str(path), status, mode))
    if pool:
        return _report_of_unsent(changes, SentMark(str(runner_folder)), patterns)
    try:
        files = FileCollector(store, patterns, {}).collect(changes)
    except OSError as error:
        files = [_left(changes[0].name, f"the drone cannot store it ({error.strerror})")]
    for folder in runner_folder.glob("input-*"):
        for path, _ in _written(folder):
            reason = "it was beside the input of a script that crashed or ran out of time"
            return [*files, _left(relative_name(path, folder), reason)]
    return files


def _report_of_unsent(
    changes: list[Change], mark: SentMark, patterns: tuple[str, ...] | None
) -> list[WrittenFile]:
    """They are only named: a half-written file must not replace an earlier call's whole one."""
    names = sorted(change.name for change in changes if not mark.covers(change))
    if patterns is not None:
        names = [name for name in names if any(matches(each, name) for each in patterns)]
    more = f", as are {len(names) - 1:,} more files" if len(names) > 1 else ""
    reason = f"what a call wrote to it before it crashed or ran out of time is lost{more}"
    return [_left(name, reason) for name in names[:1]]


def _written(top: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """All files but the unchanged copies of an item's inputs."""
    for folder, inner, names in os.walk(top):
        inner[:] = (name for name in inner if name != BYTECODE)
        for path in (Path(folder, name) for name in names):
            with suppress(OSError):
                if not is_as_placed(status := path.lstat()):
                    yield path, status


def _left(name: str, reason: str) -> WrittenFile:
    return WrittenFile(os.fsencode(name), "left", data=f": {reason}".encode())
