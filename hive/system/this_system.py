"""Which system this is, and how its environment variables differ from those of the others."""

import sys
from collections.abc import Iterable

SYSTEM = {"win32": "windows", "darwin": "macos"}.get(sys.platform, sys.platform)
"""As in `--needs os=`."""
_IS_WINDOWS = SYSTEM == "windows"

RUNNER_DEFAULTS = {"PYTHONUTF8": "1"} if _IS_WINDOWS else {}
"""Python on Windows would read the UTF-8 files of other systems' users in its own code page."""
JOB_DEFAULTS = {"PYTHONUTF8": "0"} if _IS_WINDOWS and not sys.flags.utf8_mode else {}
"""That is undone for a job from a Python which does use the code page."""


def as_variables(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """With names as `os.environ` has them. On Windows `Path` and `PATH` are one variable."""
    return {name.upper() if _IS_WINDOWS else name: value for name, value in pairs}
