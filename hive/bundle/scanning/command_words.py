"""Finds the files, modules and programs that a command line names."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hive.limits import KIB

_SHELL_SCRIPT_BYTES = 256 * KIB
MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
BUILD_TOOLS = frozenset({"make", "gmake", "snakemake", "ninja"})
"""They compare the times of files to decide what is left to do."""
_PYTHON = re.compile(r"python[0-9.]*|\$[({]?(PYTHON|PY)\w*[)}]?")
SHELLS = frozenset({"sh", "bash", "dash", "ksh", "zsh"})
_WRAPPERS = frozenset({"env", "time", "nice", "nohup", "exec", "timeout", "xargs", "then", "do"})
_OPERATORS = ";&|()<>\n"
_VARIABLE = re.compile(r"\$(\{[^}]*\}|\w+|[@*])")


class CommandNames(NamedTuple):
    """What a command may use. Any of the words may be something other than a path."""

    words: list[str]
    written: list[str]
    """What follows `>`."""
    programs: list[str]
    modules: list[str]
    code: list[str]
    """What follows `python -c`."""


def read_commands(commands: Iterable[Sequence[str]]) -> CommandNames:
    found = CommandNames([], [], [], [], [])
    for words in commands:
        _read_words(words, found)
    return found


def read_shell(code: str) -> CommandNames:
    return read_commands([["sh", "-c", code]])


def _read_words(words: Sequence[str], found: CommandNames) -> None:
    is_program, interpreter, remaining = True, "", iter(words)
    for word in remaining:
        name = os.path.basename(word)
        if interpreter == "python" and word.startswith("-m"):
            found.modules.append(word[2:] or next(remaining, ""))
            interpreter = ""
        elif interpreter and re.fullmatch(r"-[a-zA-Z]*c", word):
            if interpreter == "python":
                found.code.append(next(remaining, ""))
            else:
                _read_code(next(remaining, ""), found)
            interpreter = ""
        elif _PYTHON.fullmatch(name) or name in SHELLS:
            is_program, interpreter = False, "shell" if name in SHELLS else "python"
        else:
            found.words.append(word)
            if is_program and not (name in _WRAPPERS or re.match(r"-|\d|\w+=", word)):
                found.programs.append(word)
                is_program = False
            interpreter = "" if os.path.isfile(word) else interpreter


def _read_code(code: str, found: CommandNames) -> None:
    """It only looks for names, so code that it cannot follow is split at spaces."""
    lines = (
        line for line in code.replace("\\\n", " ").split("\n") if not line.lstrip().startswith("#")
    )
    code = "\n".join(lines)
    lexer = shlex.shlex(code, posix=True, punctuation_chars=_OPERATORS)
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = " \t\r", True, ""
    try:
        tokens = list(lexer)
    except ValueError:
        tokens = re.findall(r"[^\s;&|()<>'\"]+|[;&|()<>\n]+", code)
    command: list[str] = []
    for before, token in zip(["", *tokens], [*tokens, ";"], strict=True):
        if token and not token.strip(_OPERATORS):
            if token.strip("<>"):
                _read_words(command, found)
                command = []
        elif before in (">", "&>", ">|"):
            found.written.append(token)
        else:
            command.append(token if _PYTHON.fullmatch(token) else _with_wildcards(token))


def paths_in_word(word: str) -> Iterator[str]:
    """The word, and its parts in `--config=FILE`, `@FILE`, `A,B` and `FILE::test`."""
    value = word.partition("=")[2] or word
    parts = [word, value, value.removeprefix("@"), value.partition("::")[0], *value.split(",")]
    yield from dict.fromkeys(filter(None, parts))


def _with_wildcards(word: str) -> str:
    """`data/$name.csv` may be any such file, but `$name` alone says nothing."""
    pattern = _VARIABLE.sub("*", word)
    return pattern if pattern == word or re.match(r"[\w.][^*]*/", pattern) else word


def _first_line(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.readline(256)
    except OSError:
        return b""


def starts_python(path: str) -> bool:
    line = _first_line(path)
    return line.startswith(b"#!") and b"python" in line


def is_shell_code(path: str) -> bool:
    named_so = path.endswith((".sh", ".bash")) or os.path.basename(path) in MAKEFILES
    line = _first_line(path)
    is_shell = named_so or (line.startswith(b"#!") and line.rstrip().endswith(b"sh"))
    return is_shell and os.path.getsize(path) <= _SHELL_SCRIPT_BYTES
