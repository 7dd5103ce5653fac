"""Reads the words that follow `python`, as the interpreter does."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

_TAKE_A_VALUE = "WX"
_ONLY_PRINT = "hV?"


class PythonLine(NamedTuple):
    """What `python` is asked to run."""

    kind: Literal["file", "module", "code"]
    target: str
    """The file's path, the module's name, or the code."""
    position: int
    """The index of the word that has the target. The arguments follow it."""
    flags: str
    """The letters of the interpreter's own flags."""


def read_python_line(words: Sequence[str]) -> PythonLine | None:
    """`words[0]` is the interpreter. None if they name nothing to run, as in `python -V`."""
    flags, at = "", 1
    while at < len(words) and words[at].startswith("-") and words[at] != "-":
        word = words[at]
        at += 1
        if word == "--":
            break
        if word == "--check-hash-based-pycs":
            flags, at = f"{flags}-", at + 1
            continue
        for end, letter in enumerate(word[1:], 2):
            value = word[end:]
            if letter in f"-{_ONLY_PRINT}" or (letter in "cm" and not value and at == len(words)):
                return None
            if letter in "cm":
                kind: Literal["module", "code"] = "code" if letter == "c" else "module"
                return PythonLine(kind, value or words[at], at - bool(value), flags)
            flags += letter
            if letter in _TAKE_A_VALUE:
                at += not value
                break
    if at >= len(words) or words[at] == "-":
        return None
    return PythonLine("file", words[at], at, flags)
