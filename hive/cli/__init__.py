"""The `hive` command.

`declarations` parses a command line, `commands` acts on it, and `output` prints what comes of it.
"""

import gc
import os
import sys
from contextlib import suppress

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
    if len(words) > 1 and words[0] == "run" and not words[1].startswith("-"):
        # There is no option to parse, and preparing the parser would take a third of the time.
        from hive.cli.commands.run import start
        from hive.cli.flags import EmbeddedFlags, JobFlags, NetworkFlags

        flags = JobFlags.defaults(), EmbeddedFlags(), NetworkFlags()
        sys.exit(start(words[1:], False, None, *flags, detach=False, format_=None))
    from hive.cli.app import app_for

    app_for(words)(prog_name="hive")
