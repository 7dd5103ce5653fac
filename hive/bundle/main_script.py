"""Checks the script that a job is to run, before anything is sent."""

import os
import sys
import warnings
from pathlib import Path

from hive.bundle.choosing.contents import PlacedPath
from hive.bundle.scanning.header import read_header
from hive.bundle.scanning.scan import MAX_SCANNED_BYTES, as_text, read_source
from hive.errors import InputError


def main_script(script: Path) -> PlacedPath:
    """Raises InputError unless Python could run it."""
    if script.is_dir():
        raise InputError(f"{script} is a folder. Name the Python script in it that should run.")
    if not script.exists():
        raise InputError(f"The script {script} does not exist. {_guess_at(script)}")
    if not script.is_file():
        raise InputError(f"The script {script} is a pipe or a device. Save it to a file first.")
    _check_syntax(script)
    real = script.resolve()  # as Python does, to find the folder that holds its siblings
    return PlacedPath(str(real), str(real.with_name(as_unicode(real.name))))


def _guess_at(missing: Path) -> str:
    if os.path.isfile(f"{missing}.py"):
        return f"Did you mean {missing}.py?"
    if ".py " in missing.name:
        return "Give its arguments separately."
    return "Check its path."


def _check_syntax(script: Path) -> None:
    source = read_source(str(script))
    if len(source) == MAX_SCANNED_BYTES:
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # the task shows them when it runs
            compile(source, str(script), "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        import traceback

        from packaging.specifiers import SpecifierSet

        wanted = SpecifierSet(read_header(as_text(source), script).python)
        if wanted.contains(".".join(map(str, sys.version_info[:3]))):
            shown = "".join(traceback.format_exception_only(error)).rstrip()
            raise InputError(f"{script} is not valid Python:\n{shown}") from None


def as_unicode(name: str) -> str:
    """The script's name travels as text, which cannot carry bytes that are not UTF-8."""
    return os.fsencode(name).decode(errors="replace")
