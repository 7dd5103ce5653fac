"""Where a virtual environment keeps things, and the small programs that start a Python function."""

import os
import sys

if sys.platform == "win32":
    from .windows import launchers as _system
else:
    from .posix import launchers as _system

PROGRAMS = _system.PROGRAMS
"""An environment's folder of programs."""
PYTHON = os.path.join(PROGRAMS, _system.PYTHON)
SITE_PACKAGES = _system.SITE_PACKAGES
"""A pattern for `glob`. These three are relative to the environment."""

offer_python = _system.offer_python
"""Takes an empty folder and names, and makes those mean this Python. Returns folders for PATH."""
share_folder = _system.share_folder
"""Makes a folder of code appear at a second path, unless something is there already."""

_CALL = """\
import sys
from {module} import {first}
if __name__ == "__main__":
    sys.exit({function}())
"""


def write_launcher(path: str, module: str, function: str, python: str = "") -> None:
    """Without `python` it uses the one beside it, wherever the two are moved."""
    code = _CALL.format(module=module, first=function.partition(".")[0], function=function)
    _system.write_launcher(path, code, python)
