"""The `hive` command.

`declarations` parses a command line, `commands` acts on it, and `output` prints what comes of it.
"""

import gc
import os
import sys
from contextlib import suppress
from importlib import import_module

from hive import __version__
from hive.system.console import prepare_streams

_OBJECTS_PER_COLLECTION = 20_000
"""With Python's default, a tenth of a short command's time goes into collecting during imports."""


def main() -> None:
    _fill_closed_streams()
    prepare_streams()
    try:
        _run()
    except KeyboardInterrupt:  # while the commands were being imported
        sys.exit(130)


def _fill_closed_streams() -> None:
    """Otherwise the next file or socket would take that number, and be printed to."""
    while (lowest := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(lowest)


def _run() -> None:
    if sys.argv[1:] == ["--version"]:
        print(f"hive {__version__}")
        return
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from hive.errors import HiveError, sole_cause

    try:
        _dispatch(sys.argv[1:])
    except (HiveError, BaseExceptionGroup) as group:
        error = sole_cause(group)
        if not isinstance(error, HiveError):
            raise
        print(f"hive: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        gc.freeze()  # or Python would search all objects for cycles as it exits
        try:
            if sys.stdout:
                sys.stdout.flush()
        except OSError:  # the reader has gone; without this, Python complains as it exits
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(words: list[str]) -> None:
    if words[:1] in (["run"], ["map"], ["submit"]):
        from hive.cli.quick_start import job_command

        if command := job_command(words):
            gc.disable()  # imports make many objects, and no garbage
            import_module("hive.cli.commands.run")
            gc.freeze()
            gc.enable()
            return command()
    from hive.cli.app import app_for

    # Or typer would expand wildcards and variables on Windows, even those in quotes.
    app_for(words)(prog_name="hive", windows_expand_args=False)
