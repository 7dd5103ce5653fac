"""The items of `hive map`: which reader the options ask for, and how items enter the job."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from hive import inputs
from hive.cli.commands.read_ahead import ReadAhead
from hive.cli.flags import SourceFlags
from hive.client.session.job import RemoteJob
from hive.command.forms import is_script
from hive.command.stdin import is_input_waiting
from hive.command.wildcards import unquoted
from hive.errors import InputError
from hive.wire.records import Item
from tasksupport._values import BlobFolder, File, TooLarge, dump

KINDS = ("range", "grid", "lines", "csv", "json", "jsonl", "files")


@dataclass
class ItemSource:
    """The items of one map. `count` is None for a pipe, whose length is not known."""

    kind: str
    items: Iterable[Any]
    count: int | None
    notices: list[str] = field(default_factory=list)
    attach: Callable[[Any, int], object] | None = None
    """Adds to an item, given its number from 1, the files that must go with it."""
    files_of: Callable[[Any, int], Iterable[str]] | None = None
    """With `attach`: the files that the command names for an item, shipped with the job or not."""
    given: object = None
    """What the user typed after the option."""

    @property
    def file(self) -> Path | None:
        """The one that the items are read from."""
        return None if self.kind in ("range", "grid", "files") else Path(str(self.given))

    @property
    def has_text(self) -> bool:
        """Whether the items are or hold the user's text, which may name files."""
        return self.kind not in ("range", "files")

    @property
    def input_files(self) -> list[Path]:
        """The items of `--files`."""
        return list(self.items) if self.kind == "files" else []

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, the names of the grid, or the keys that any of the JSON objects has.

        Empty when the items are plain values. For a pipe it waits for the first item, and has only
        that one's keys, so ask only when the answer is needed.
        """
        if isinstance(self.items, inputs.InputItems):
            return self.items.names()
        return self.items.names if isinstance(self.items, inputs.Grid) else ()

    def feed(
        self, job: RemoteJob, notify: Callable[[str], None], read_ahead: ReadAhead | None
    ) -> None:
        """Blocks while the hive is behind, and while a pipe has nothing more."""
        if isinstance(self.items, range) and not self.attach:
            job.add_range(self.items)
            return
        values = job.session.values
        items = self._shipped(values) if self.kind == "files" else self.items
        for item in map(self.attach, self.items, itertools.count(1)) if self.attach else items:
            while self.notices:
                notify(self.notices.pop(0))
            job.add(Item(*dump((item,), values)))
            if read_ahead and (self.count is None or self.kind in ("range", "grid")):
                read_ahead.wait(job)
        while self.notices:
            notify(self.notices.pop(0))

    def _shipped(self, values: BlobFolder) -> Iterator[File]:
        for path in self.items:
            try:
                yield File(path.as_posix(), values.add(Path(path)))
            except (OSError, TooLarge) as error:
                reason = getattr(error, "strerror", None) or error
                raise InputError(f"cannot ship {path}: {reason}") from None


def open_source(flags: SourceFlags, script: Path, args: list[str]) -> ItemSource:
    given = {kind: value for kind in KINDS if (value := getattr(flags, kind)) is not None}
    if not given and {":::", "::::"} & set(args):
        raise InputError(
            "Hive has no `:::`. Give the items before the command: --files 'GLOB', --lines FILE, "
            "or --grid NAME=A,B with {NAME} in the command"
        )
    if not given and is_input_waiting():
        raise InputError("to take the items from standard input, put `--lines -` after `map`")
    if len(given) != 1:
        choices = ", ".join(f"--{kind}" for kind in KINDS)
        raise InputError(f"give exactly one of {choices}, before the script's name or the command")
    [(kind, value)] = given.items()
    table = {each.name: getattr(flags, each.name) for each in fields(inputs.TableOptions)}
    for name, typed in table.items():
        if kind != "csv" and typed is not None and typed is not False:
            raise InputError(f"--{name.replace('_', '-')} goes with --csv only")
    if kind in ("range", "grid", "files") and flags.encoding:
        raise InputError("--encoding goes with --lines, --csv, --json and --jsonl only")
    if kind == "range":
        numbers = inputs.parse_range(value)
        return ItemSource(kind, numbers, len(numbers), given=value)
    if kind == "grid":
        grid = inputs.Grid(value)
        _check_braces(grid.names, str(script))
        return ItemSource(kind, grid, grid.count, grid.notices, given=value)
    if kind == "files":
        paths = inputs.read_files(unquoted(value))
        return ItemSource(kind, paths, len(paths), _check_quoting(value, script, args), given=value)
    items: inputs.InputItems[Any]
    if kind == "csv":
        items = inputs.read_csv(value, flags.encoding, inputs.TableOptions(**table))
    else:
        read = {"lines": inputs.read_lines, "json": inputs.read_json, "jsonl": inputs.read_jsonl}
        items = read[kind](value, flags.encoding)
    return ItemSource(kind, items, items.count, items.notices, given=value)


def _check_braces(names: tuple[str, ...], first_word: str) -> None:
    """The shell makes two words of n={1,2}, and the second would pass for a variable to set."""
    name, equals, value = first_word.partition("=")
    if equals and name in names and "{" not in value:
        raise InputError(
            f"{first_word} is taken for the start of the command, and not for a value of --grid. "
            f"Give the values as one word, with no braces or spaces: --grid {name}=A,B"
        )


def _check_quoting(pattern: str, script: Path, args: list[str]) -> list[str]:
    """The shell expands a bare pattern, which puts its second match in the script's place."""
    is_alike = os.path.isfile(script) and script.suffix == Path(pattern).suffix != ".py"
    is_data = is_alike and bool(script.suffix) and not os.access(script, os.X_OK)
    is_misplaced = is_script(str(script)) and any(arg.endswith(".py") for arg in args)
    if not (os.path.isfile(pattern) and (is_data or is_misplaced)):
        return []
    doubt = (
        f"--files got only {pattern}, and {script} is taken for the script. "
        "If that was a pattern, put it in quotes, as in --files 'data/*.csv'"
    )
    if script.suffix != ".py":
        raise InputError(doubt)
    return [doubt]
