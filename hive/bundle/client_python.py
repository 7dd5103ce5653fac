"""Finds the Python that the user's code would run under on this machine.

For a program that calls the API, that is the running one. The `hive` command may be installed
apart from the user's packages, so it asks the active or the project's environment.
"""

import json
import os
import shutil
import site
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hive.errors import InputError

INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})
"""What is under a folder of such a name is installed, and not the user's own code."""
_PROJECT_ENVIRONMENTS = (".venv", "venv", "env")
_ANSWER_SECONDS = 30
_DESCRIBE = """
import site
sites = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
answer = ["%d.%d.%d" % sys.version_info[:3], sys.path, sites]
"""


class ClientPython(NamedTuple):
    """An interpreter on the client's machine, and where it finds modules."""

    executable: Path
    version: str
    """Such as 3.12.4."""
    path: tuple[Path, ...]
    """Its sys.path, as absolute paths. For the command, no script's folder is among them."""
    site_folders: tuple[Path, ...]
    """The folders on that path that packages are installed in, in order."""


def running_python() -> ClientPython:
    return _this_process(sys.path)


def python_for_command(project: Path | None) -> ClientPython:
    """The active environment's, else that of the project, else the one that runs Hive."""
    environment = next((each for each in _candidates(project) if _interpreter(each)), None)
    if environment is None or os.path.realpath(environment) == os.path.realpath(sys.prefix):
        # The first entry is the folder of the `hive` program, or the current one under `-m`.
        return _this_process(sys.path if sys.flags.safe_path else sys.path[1:])
    executable = _interpreter(environment)
    assert executable is not None
    return _described(executable, *ask(executable, _DESCRIBE))


def ask(executable: Path, code: str, *arguments: str) -> Any:
    """Runs code that sets `answer` in that interpreter, and returns the answer."""
    import subprocess

    program = (
        "import sys\nsys.path[:] = filter(None, sys.path)\n"
        f"{code}\nimport json\nprint('\\nanswer', json.dumps(answer))"
    )
    try:
        done = subprocess.run(
            [executable, "-c", program, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_SECONDS,
        )
        for line in reversed(done.stdout.splitlines()):  # a .pth file may print too
            if line.startswith(b"answer "):
                return json.loads(line.removeprefix(b"answer "))
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = said or f"it exited with code {done.returncode}"
    except OSError as error:
        cause = str(error.strerror)
    except subprocess.TimeoutExpired:
        cause = f"it did not answer in {_ANSWER_SECONDS} seconds"
    raise InputError(
        f"Cannot ask {executable} where it finds its modules: {cause}. "
        "Repair that environment, or activate another."
    )


def _candidates(project: Path | None) -> list[Path]:
    """The folders of environments, best first. Conda's base is active without being chosen."""
    conda, on_path = os.environ.get("CONDA_PREFIX"), shutil.which("python")
    chosen = [os.environ.get("VIRTUAL_ENV")]
    if os.environ.get("CONDA_DEFAULT_ENV") != "base":
        chosen.append(conda)
    folders = [Path(name).absolute() for name in chosen if name]
    folders += [project / name for name in _PROJECT_ENVIRONMENTS if project]
    if on_path:
        folders.append(Path(on_path).absolute().parent.parent)
    return [folder for folder in folders if is_environment(folder)]


def is_environment(folder: str | Path) -> bool:
    return any(os.path.exists(os.path.join(folder, name)) for name in ("pyvenv.cfg", "conda-meta"))


def _interpreter(environment: Path) -> Path | None:
    found = (environment / name for name in ("bin/python", "Scripts/python.exe", "python.exe"))
    return next((path for path in found if os.path.isfile(path)), None)


def _this_process(path: list[str]) -> ClientPython:
    sites = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
    version = ".".join(map(str, sys.version_info[:3]))
    return _described(Path(sys.executable), version, path, sites)


def _described(executable: Path, version: str, path: list[str], sites: list[str]) -> ClientPython:
    entries = dict.fromkeys(Path(os.path.abspath(e)) for e in path if isinstance(e, str))
    known = {Path(os.path.abspath(folder)) for folder in sites}
    known -= {folder.parent.parent for folder in known}  # Windows lists Python's own folder too
    installed = (e for e in entries if e in known or e.name in INSTALL_FOLDERS)
    return ClientPython(executable, version, tuple(entries), tuple(filter(Path.is_dir, installed)))
