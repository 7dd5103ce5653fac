"""Launchers as shell scripts."""

import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress

PROGRAMS, PYTHON, SITE_PACKAGES = "bin", "python", "lib/*/site-packages"

# The second line is a command to the shell and a string to Python. `#!` cannot take a long path.
_START = """#!/bin/sh
'''exec' {python} "$0" "$@"
' '''
"""
# macOS has had `realpath` only since version 13.
_BESIDE = '"$(dirname -- "$(realpath -- "$0" 2>/dev/null || printf %s "$0")")/python"'


def write_launcher(path: str, code: str, python: str) -> None:
    if not os.path.islink(path):  # as an environment's `python` is
        _write_script(path, _START.format(python=shlex.quote(python) if python else _BESIDE) + code)


def offer_python(folder: str, names: Sequence[str]) -> list[str]:
    # A link would not do: Python finds its environment by the path that it was started as.
    for name in names:
        _write_script(f"{folder}/{name}", f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
    return [folder]


def share_folder(folder: str, path: str) -> None:
    with suppress(FileExistsError):
        os.symlink(folder, path)


def _write_script(path: str, text: str) -> None:
    with open(path, "wb") as file:
        file.write(os.fsencode(text))
    os.chmod(path, 0o755)
