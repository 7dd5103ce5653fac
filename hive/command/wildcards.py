"""Makes up for Windows' shells, which expand no wildcards. cmd.exe also keeps single quotes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from hive.system.console import SHELL_EXPANDS_WILDCARDS


def unquoted(pattern: str) -> str:
    """For an option that takes a pattern, which the docs put in single quotes."""
    is_quoted = len(pattern) > 2 and pattern[0] == pattern[-1] == "'"
    if SHELL_EXPANDS_WILDCARDS or not is_quoted or os.path.exists(pattern):
        return pattern
    return pattern[1:-1]


def expanded(paths: Iterable[Path]) -> Iterator[Path]:
    """One that matches nothing stays, so that the user is told of it."""
    for path in paths:
        yield from map(Path, sorted(_matches(str(path))) or [str(path)])


def notice_of_wildcards(words: Sequence[str]) -> str:
    """For a program's words. Hive cannot tell whether the user meant a pattern to stay one."""
    word = next((each for each in words[1:] if next(_matches(each), None)), None)
    if word is None:
        return ""
    return (
        f"Windows expands no wildcards, so {words[0]} gets {word} as it is. For a task per file, "
        f'use `hive map --files {word}`; for a shell on Linux or macOS, `sh -c "COMMAND"`'
    )


def _matches(word: str) -> Iterator[str]:
    """No name on Windows has these two characters, whereas it may have brackets."""
    if not SHELL_EXPANDS_WILDCARDS and ("*" in word or "?" in word):
        import glob

        yield from glob.iglob(word.replace("[", "[[]"))
