"""The environment of commands, in which `python` means the job's Python."""

import os
import shlex
import sys

import tasksupport

from ...system.launchers import offer_python

PYTHON_NAMES = ("python", "python3", f"python3.{sys.version_info.minor}")

_BASH_SETUP = """\
command_not_found_handle() {{
    printf '%s\\n' "$1" >> {missing}
    printf 'bash: %s: command not found\\n' "$1" >&2
    return 127
}}
{own}
"""


class CommandEnvironment:
    """Writes the few files that commands need into the runner's folder, and names them."""

    def __init__(self, runner_folder: str) -> None:
        self._folder = os.path.join(runner_folder, "command")
        self._missing = os.path.join(self._folder, "missing-programs")
        self.bash_setup = os.path.join(self._folder, "bash-setup")
        """For BASH_ENV. It has bash note each program that it cannot find, also in a pipeline."""
        programs = os.path.join(self._folder, "bin")
        os.makedirs(programs, exist_ok=True)
        # An interpreter that has no Hive finds tasksupport in a folder that the drone has made.
        support = os.path.dirname(os.path.dirname(tasksupport.__file__))
        linked = [support] if os.path.dirname(support) == os.path.dirname(runner_folder) else []
        imports = [*filter(None, [os.environ.get("PYTHONPATH")]), *linked]
        first = offer_python(programs, PYTHON_NAMES)
        self.changes = {"PATH": os.pathsep.join([*first, os.environ.get("PATH", os.defpath)])}
        """The variables that differ from the runner's own."""
        if linked:
            self.changes["PYTHONPATH"] = os.pathsep.join(imports)
        self.variables = {**os.environ, **self.changes}
        own = os.environ.get("BASH_ENV")
        restore = f'BASH_ENV={shlex.quote(own)}; . "$BASH_ENV"' if own else "unset BASH_ENV"
        setup = _BASH_SETUP.format(missing=shlex.quote(self._missing), own=restore)
        with open(self.bash_setup, "wb") as file:
            file.write(os.fsencode(setup))

    def keep_input(self, content: bytes) -> str:
        """Returns the path of a file with that content, which lasts until the next call."""
        with open(path := os.path.join(self._folder, "input"), "wb") as file:
            file.write(content)
        return path

    def take_missing_program(self) -> str:
        """The first program that bash could not find since the last call, if there was one."""
        try:
            with open(self._missing, errors="replace") as file:
                name = file.readline().rstrip("\n")
        except FileNotFoundError:
            return ""
        os.unlink(self._missing)
        return name
