"""Opens a source of items. A file is checked whole first; a pipe is checked as it is read."""

import os
import select
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import BinaryIO, Generic, TypeVar

from hive.errors import InputError
from hive.inputs.compressed import gunzipped
from hive.limits import KIB

Item = TypeVar("Item")
MAX_NAMES = 100_000
"""Bounds the memory taken by a file whose every object has keys of its own."""
_CHUNK_BYTES = 64 * KIB


@dataclass
class ByteSource:
    """One pass over the bytes of a file or a pipe."""

    name: str
    chunks: Iterator[bytes]
    is_file: bool
    notices: list[str] = field(default_factory=list)
    columns: tuple[str, ...] = ()
    """Those of a table, which has them even if it has no rows."""
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.chunks = gunzipped(self.name, self.chunks)

    def error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {text}")

    def notice(self, line: int, text: str) -> None:
        """Only the first line that it is said of is named."""
        if text not in self._said:
            self._said.add(text)
            self.notices.append(f"{self.name}, line {line}: {text}")


class InputItems(Generic[Item]):
    """The items of one input, which are read when they are iterated over."""

    def __init__(
        self,
        count: int | None,
        source: ByteSource,
        read: Callable[[], Iterator[Item]],
        names: tuple[str, ...] = (),
    ) -> None:
        self.count = count
        """None for a pipe, which can be iterated only once and raises InputError as it goes."""
        self.notices = source.notices
        """What was assumed, to show the user. For a pipe the list grows as the items are read."""
        self._source = source
        self._read = read
        self._names = names
        self._read_early: list[Item] = []

    def __iter__(self) -> Iterator[Item]:
        return chain(self._read_early, self._read())

    def names(self) -> tuple[str, ...]:
        """The keys of the items that are dicts. Of a pipe, it waits for the first item's."""
        if self.count is None and not self._read_early:
            self._read_early = list(islice(self._read(), 1))
            self._names = _survey(self._read_early)[1] or self._source.columns
        return self._names


def _survey(items: Iterable[object]) -> tuple[int, tuple[str, ...]]:
    """How many items there are, and their keys in the order of their first appearance."""
    count = 0
    names: dict[str, None] = {}
    for item in items:
        count += 1
        if isinstance(item, dict) and len(names) < MAX_NAMES and not item.keys() <= names.keys():
            names.update(dict.fromkeys(item))
    return count, tuple(names)


def open_items(name: str, parse: Callable[[ByteSource], Iterator[Item]]) -> InputItems[Item]:
    if name == "-":
        return _streamed(ByteSource("standard input", _stdin_chunks(), is_file=False), parse)
    try:
        found = os.stat(name)
    except OSError as error:
        raise _unreadable(name, error) from error
    if stat.S_ISDIR(found.st_mode):
        raise InputError(f"{name} is a folder. Name a file in it, or use --files.")
    path = os.path.join(os.getcwd(), name)
    if not stat.S_ISREG(found.st_mode):
        return _streamed(ByteSource(name, _chunks(name, path, None), is_file=False), parse)

    def start() -> ByteSource:
        return ByteSource(name, _chunks(name, path, found), is_file=True)

    check = start()
    count, names = _survey(parse(check))
    if count == 0:
        check.notices.append(f"{name} holds no items.")
    return InputItems(count, check, lambda: parse(start()), names or check.columns)


def _streamed(
    source: ByteSource, parse: Callable[[ByteSource], Iterator[Item]]
) -> InputItems[Item]:
    items = parse(source)
    return InputItems(None, source, lambda: items)


def _chunks(name: str, path: str, checked: os.stat_result | None) -> Iterator[bytes]:
    try:
        with open(path, "rb", buffering=0) as file:
            while True:
                chunk = _read_some(file)
                if checked and _version(os.fstat(file.fileno())) != _version(checked):
                    raise InputError(
                        f"{name} changed while it was being read. "
                        "Let it be written to the end, or work on a copy."
                    )
                if not chunk:
                    return
                yield chunk
    except OSError as error:
        raise _unreadable(name, error) from error


def _stdin_chunks() -> Iterator[bytes]:
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe the items in, or name a file.")
    # A thread blocked in the buffered reader would hold its lock, and abort Python's exit.
    file = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    try:
        while chunk := _read_some(file):
            yield chunk
    except OSError as error:
        raise _unreadable("standard input", error) from error


def _read_some(file: BinaryIO) -> bytes:
    while (chunk := file.read(_CHUNK_BYTES)) is None:  # the writer left the pipe non-blocking
        select.select([file], [], [])
    return chunk


def _version(found: os.stat_result) -> tuple[int, int, int]:
    return found.st_ino, found.st_size, found.st_mtime_ns


def _unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"Cannot read {name}: {error.strerror}. Check its path and permissions.")
