"""The `hive` command.

`declarations` parses a command line, `commands` acts on it, and `output` prints what comes of it.
"""

import errno
import gc
import os
import sys
from contextlib import suppress

from hive import __version__
from hive.quick_import import quick_import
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
    from hive.errors import HiveError, InputError, sole_cause

    try:
        try:
            _dispatch(sys.argv[1:])
        finally:
            gc.freeze()  # or Python would search all objects for cycles as it exits
            _flush_stdout()
    except (HiveError, FileNotFoundError, BaseExceptionGroup) as group:
        error = sole_cause(group)
        if isinstance(error, FileNotFoundError) and not _has_current_folder():
            error = InputError("the current folder has been deleted: change to one that exists")
        if not isinstance(error, HiveError):
            raise
        print(f"hive: {error}", file=sys.stderr)
        sys.exit(error.exit_code)


def _flush_stdout() -> None:
    """Raises HiveError if what was printed is lost, unless its reader has simply gone."""
    from hive.errors import HiveError

    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        with suppress(OSError):  # or Python would try again as it exits, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's form
            raise HiveError(f"cannot write to stdout: {error.strerror}") from None


def _has_current_folder() -> bool:
    with suppress(FileNotFoundError):
        return bool(os.getcwd())
    return False


def _dispatch(words: list[str]) -> None:
    from hive.cli.declarations import nodes, run
    from hive.cli.groups import command_name
    from hive.cli.quick_start import read_command

    for declaration in (*run.COMMANDS, *nodes.COMMANDS):
        is_named = [command_name(declaration)] == words[:1]
        if is_named and (command := read_command(declaration, words[1:])):
            quick_import(f"hive.cli.commands.{'run' if declaration in run.COMMANDS else 'nodes'}")
            gc.freeze()
            return command()
    from hive.cli.app import app_for

    # Or typer would expand wildcards and variables on Windows, even those in quotes.
    app_for(words)(prog_name="hive", windows_expand_args=False)
