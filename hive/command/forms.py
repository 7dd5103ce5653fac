"""Decides whether the words after `hive run` name a Python script or are a command."""

import ast
import os
import re
import shutil
from collections.abc import Sequence

from hive.bundle.client_python import is_environment
from hive.bundle.scanning.references import parse
from hive.errors import InputError
from hive.limits import MIB
from hive.system.paths import HAS_BACKSLASHES, is_absolute, portable

_READ_BYTES = MIB
"""Of a file whose name does not say what it is. Text that is longer counts as a script."""
_PYTHON = re.compile(r"python[0-9.]*")
_STARTS_PYTHON = re.compile(rb"#!.*\b(?:python|pypy|uv\b|pipx\b)")
_WINDOWS_PROGRAMS = (".com", ".exe", ".bat", ".cmd")
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")


def is_script(first_word: str) -> bool:
    """True also where a script was meant and is missing or broken, so that the user is told so."""
    if _ASSIGNMENT.match(first_word) and not os.path.exists(first_word):
        return False
    if first_word.endswith(".py") or ".py " in first_word:
        return "{" not in first_word or os.path.exists(first_word)
    if os.path.isfile(first_word):
        return _holds_python(first_word)
    if os.path.exists(first_word) or os.path.isfile(f"{first_word}.py"):
        return not (_is_on_path(first_word) or _PYTHON.fullmatch(first_word))
    return False


def as_drones_run_it(words: Sequence[str]) -> list[str]:
    """The command, with a first word that means on a drone what the user meant here."""
    if HAS_BACKSLASHES:
        words = [_as_windows_finds_it(words[0]), *words[1:]]
    first, *rest = words
    if os.path.isfile(first):
        if _is_environments_python(first):
            return ["python", *rest]
        if "/" not in first and not _is_on_path(first):
            return [f"./{first}", *rest]
    elif _ASSIGNMENT.match(first):
        return ["env", *words]
    elif not first or (
        re.search(r"[\s|<>;]", re.sub(r"\{[^{}]*\}", "", first)) and not is_absolute(first)
    ):
        raise InputError(
            f"No program is called {first!r}. For a line that the shell should read, put --shell "
            "before it. Otherwise give each argument as a word of its own."
        )
    return list(words)


def _as_windows_finds_it(word: str) -> str:
    """Windows adds an extension such as `.exe`, and looks in the current folder first."""
    if word.lower() in ("python.exe", "py", "py.exe"):
        return "python"
    endings = ("", *_WINDOWS_PROGRAMS)
    if not (found := next(filter(os.path.isfile, (word + each for each in endings)), None)):
        return word
    return portable(found) if os.path.dirname(found) else f"./{found}"


def is_python(word: str) -> bool:
    return bool(_PYTHON.fullmatch(word))


def _is_on_path(word: str) -> bool:
    return "/" not in word and shutil.which(word) is not None


def _is_environments_python(path: str) -> bool:
    """As `.venv/bin/python` is. An absolute path elsewhere names the drone's own file."""
    folder, name = os.path.split(os.path.abspath(path))
    is_near = not os.path.isabs(path) or folder.startswith(os.getcwd() + os.sep)
    in_environment = is_environment(os.path.join(folder, ".."))
    return is_python(name.removesuffix(".exe")) and is_near and in_environment


def _holds_python(path: str) -> bool:
    if path.lower().endswith((*_WINDOWS_PROGRAMS, ".ps1")):
        return False
    try:
        with open(path, "rb") as file:
            source = file.read(_READ_BYTES)
    except OSError:
        return not os.access(path, os.X_OK)
    if b"\0" in source[:4096] and (os.access(path, os.X_OK) or _is_on_path(path)):
        return False
    if _STARTS_PYTHON.match(source):
        return True
    try:
        tree = parse(source, path)
    except SyntaxError:
        is_program = source.startswith(b"#!") or os.access(path, os.X_OK) or path.endswith(".sh")
        return not (is_program or _is_on_path(path))
    if source.startswith(b"#!") or path.endswith(".sh"):
        # A line of shell can be valid Python, and some Python scripts start by way of /bin/sh.
        return any(isinstance(node, ast.Import | ast.ImportFrom) for node in tree.body)
    return True
