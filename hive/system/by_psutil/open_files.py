"""Finds open files on macOS and Windows, where psutil lists them without their modes."""

import os
from collections.abc import Collection


def being_written(paths: Collection[str], pids: Collection[int]) -> set[str]:
    try:
        import psutil
    except ImportError:  # in a runner whose job has packages of its own
        return set(paths)
    open_paths: set[str] = set()
    for pid in pids:
        try:
            open_paths.update(_plain(file.path) for file in psutil.Process(pid).open_files())
        except psutil.NoSuchProcess:
            continue
        except psutil.AccessDenied:
            return set(paths)
    return {path for path in paths if _plain(path) in open_paths}


def _plain(path: str) -> str:
    return os.path.normcase(os.path.realpath(path))
