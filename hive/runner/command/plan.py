"""A command as the client hands it to runners, and how an item fills its placeholders.

A plan is stored in `Spec.args` as plain tuples, so its fields keep their order.
"""

import json
import posixpath
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .errors import CommandError

ITEM = None
"""The `name` of a placeholder for the whole item."""
NUMBER = "#"
"""The `modifier` of the placeholder for the item's number."""

_EXTENSION = re.compile(r"\.[^/.]*\Z")
MODIFIERS: dict[str, Callable[[str], str]] = {
    "": lambda text: text,
    ".": lambda text: _EXTENSION.sub("", text),
    "/": lambda text: text.rpartition("/")[2],
    "//": lambda text: posixpath.dirname(text.rstrip("/") or text) or ".",
    "/.": lambda text: _EXTENSION.sub("", text.rpartition("/")[2]),
}


class Placeholder(NamedTuple):
    """`{}` or `{NAME}`, perhaps with a modifier, as in `{/.}` and `{NAME/.}`."""

    name: str | None
    modifier: str = ""

    def __str__(self) -> str:
        return f"{{{self.name or ''}{self.modifier}}}"

    def text(self, item: object, number: int) -> str:
        if self.modifier == NUMBER:
            return str(number)
        if self.name is not ITEM:
            if not (isinstance(item, dict) and self.name in item):
                raise CommandError("BadItem", f"the item has no {self.name!r}, which {self} needs")
            item = item[self.name]
        is_plain = isinstance(item, str) or type(item) is int
        text = f"{item}" if is_plain else json.dumps(item, ensure_ascii=False)
        if "\0" in text:
            raise CommandError("BadItem", f"{self} has a NUL character, which no argument can hold")
        return MODIFIERS[self.modifier](text)


Word = tuple[str | Placeholder, ...]


class ShellVariable(NamedTuple):
    """An environment variable that stands for a placeholder in a shell's code."""

    name: str
    placeholder: Placeholder
    allowed: str = ""
    """Where the shell would evaluate the value, a regular expression for the harmless ones."""
    refusal: str = ""
    """What the user is told about any other."""


class CommandPlan(NamedTuple):
    """What every task of the job runs."""

    words: tuple[Word, ...]
    variables: tuple[ShellVariable, ...] = ()
    appended: bool = False
    """The user wrote no placeholder, so the client has added `{}`."""
    shell: bool = False
    """The words start the shell of `--shell`."""
    script: str = ""
    """The word that names the Python file which has shipped as the job's script."""
    folders: tuple[str, ...] = ()
    """Those that the words name and that exist on the client, from the task's folder."""
    stdin: str | None = ""
    """The blob to read. Empty for no input, and None for input that the client cannot pass on."""
    stdin_was_piped: bool = False
    for_cmd: bool = False
    """The last word is code for cmd.exe. It has a placeholder for each of the `variables`."""

    def stored(self) -> tuple[Any, ...]:
        return _plain(self)  # type: ignore[no-any-return]

    @classmethod
    def from_stored(cls, stored: tuple[Any, ...]) -> "CommandPlan":
        words, variables, *rest = stored
        return cls(
            tuple(tuple(p if isinstance(p, str) else Placeholder(*p) for p in w) for w in words),
            tuple(ShellVariable(name, Placeholder(*p), *more) for name, p, *more in variables),
            *rest,
        )

    def fill(self, item: object, number: int) -> tuple[list[str], dict[str, str]]:
        """The words and the shell's variables for one item."""
        if self.appended and isinstance(item, dict):
            raise CommandError("BadItem", "the item has names, but the command has no {NAME}")
        values = {}
        for name, placeholder, allowed, refusal in self.variables:
            value = values[name] = placeholder.text(item, number)
            if allowed and not re.fullmatch(allowed, value, re.DOTALL):
                raise CommandError("BadItem", f"{placeholder} is {value[:200]!r}, but {refusal}")
        return [fill_word(word, item, number) for word in self.words], values


def fill_word(word: Iterable[str | Placeholder], item: object, number: int) -> str:
    return "".join([part if isinstance(part, str) else part.text(item, number) for part in word])


def _plain(value: object) -> Any:
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value
