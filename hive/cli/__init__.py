"""The `hive` command.

`declarations` parses a command line, `commands` acts on it, and `output` prints what comes of it.
"""

import os
import sys
from contextlib import suppress

from hive import __version__


def main() -> None:
    _fill_closed_streams()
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
    from hive.cli.app import app
    from hive.errors import HiveError, sole_cause

    try:
        app(prog_name="hive")
    except (HiveError, BaseExceptionGroup) as group:
        error = sole_cause(group)
        if not isinstance(error, HiveError):
            raise
        print(f"hive: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        try:
            if sys.stdout:
                sys.stdout.flush()
        except OSError:  # the reader has gone; without this, Python complains as it exits
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
