"""The standard streams, which a task may replace, redirect, reconfigure or close."""

import io
import os
import sys
from typing import Any

from ..system.pipes import move_descriptor
from ..system.runner_process import INPUT_NEWLINE, watch_standard_streams

_NAMES = ("stdin", "stdout", "stderr", "__stdin__", "__stdout__", "__stderr__")
_sys = vars(sys)


class StandardStreams:
    """Gives each task working streams, whatever the task before it did to its own."""

    def __init__(self) -> None:
        self._originals = [move_descriptor(os.dup(fd)) for fd in range(3)]
        self._are_original = watch_standard_streams(self._originals)
        self._codecs = [(_sys[name].encoding, _sys[name].errors) for name in _NAMES[:3]]
        # Each level of inline nesting has its own, so that closing them cannot hurt a parent.
        self._levels: dict[int, tuple[dict[str, Any], object]] = {}

    def install(self, level: int) -> None:
        streams, settings = self._levels.get(level) or ({}, None)
        if not streams or _settings(streams) != settings:
            streams = dict(zip(_NAMES, [self._open(fd) for fd in range(3)] * 2, strict=True))
            self._levels[level] = streams, _settings(streams)
        _sys.update(streams)

    def _open(self, fd: int) -> io.TextIOWrapper:
        mode = "w" if fd else "r"
        raw = io.FileIO(fd, mode, closefd=False)
        raw.name = f"<{_NAMES[fd]}>"
        buffer: Any = io.BufferedWriter(raw) if fd else io.BufferedReader(raw)
        newline = "\n" if fd else INPUT_NEWLINE
        stream = io.TextIOWrapper(buffer, *self._codecs[fd], newline=newline, line_buffering=fd > 0)
        stream.mode = mode  # type: ignore[misc]
        return stream

    def flush(self, level: int) -> None:
        own = self._levels[level][0]
        for stream in (_sys.get("stdout"), _sys.get("stderr"), own["stdout"], own["stderr"]):
            _flush(stream)

    def redirected(self) -> bool:
        try:
            return not self._are_original()
        except OSError:
            return True

    def restore(self, level: int) -> None:
        self.flush(level)
        if not self._levels[level][0].items() <= _sys.items():
            # A replacement may wrap our buffer, and close it whenever it is collected.
            del self._levels[level]
        stdin, stdout, stderr = self._originals
        os.dup2(stdin, 0)
        os.dup2(stdout, 1)
        os.dup2(stderr, 2)


def in_use() -> dict[str, Any]:
    return {name: _sys.get(name) for name in _NAMES}


def flush_files(names: dict[str, Any]) -> None:
    for value in list(names.values()):
        if isinstance(value, io.IOBase):
            _flush(value)


def discard_output() -> None:
    """Keeps what a finished task left running from printing in the name of the next task."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)


def _flush(stream: Any) -> None:
    try:  # noqa: SIM105 (suppress costs more than the flush)
        stream.flush()
    except Exception:
        pass


def _settings(streams: dict[str, Any]) -> object:
    out, err = streams["stdout"], streams["stderr"]
    try:
        return (
            (streams["stdin"].closed, out.closed, err.closed),
            (out.encoding, out.errors, out.line_buffering, len(vars(out))),
            (err.encoding, err.errors, err.line_buffering, len(vars(err))),
        )
    except ValueError:  # detached
        return None
