"""What a runner starts with: its folder, its command line and its environment."""

import json
import marshal
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from hive.bundle.storage import seal
from hive.drone.capacity import visible_gpus
from hive.drone.interpreter import Interpreter
from hive.drone.processes.bundle_copies import BundleCopies
from hive.drone.processes.leftover_files import collect_leftovers
from hive.errors import InputError, JobSetupError, NoRoomForJob, is_disk_full
from hive.private_folder import PrivateFolder, remove_abandoned
from hive.runner import workspace
from hive.runner.client_packages import FOLDER_VARIABLE
from hive.runner.protocol import Setup, WrittenFile
from hive.runner.shipped_code import MANIFEST_EXTRAS, PROGRAMS_FOLDER
from hive.system.descriptors import allow_descriptors
from hive.system.files import patiently, remove_tree
from hive.system.launchers import share_folder, write_launcher
from hive.system.process_tree import kill_marked
from hive.system.runner_mark import MARK
from hive.system.this_system import RUNNER_DEFAULTS, as_variables
from hive.system.watchdog import Watchdog

_BOOT = Path(workspace.__file__).with_name("boot.py")
_MANIFEST = ".hive-bundle.json"
_EXTRA_FIELDS = ("exported", "programs", "origins", "backslashes")
_LINKED_PACKAGES = ("tasksupport", "cloudpickle")
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
)


class RunnerFolders:
    """The folder of one drone's runners, and the watchdog that clears up if the drone is killed."""

    def __init__(self, blob_folder: Path, work_folder: Path) -> None:
        self._blobs = blob_folder.resolve()
        self._parent = work_folder.resolve()
        self._private: PrivateFolder | None = None
        self._copies = BundleCopies()
        self._watchdog: Watchdog | None = None

    def open(self) -> None:
        if self._private is None:
            self._private = PrivateFolder(self._parent)
        if self._watchdog is None:
            allow_descriptors(8192)  # each runner takes eight
            self._watchdog = Watchdog(_mark_of(self.path), str(self.path))

    def close(self) -> None:
        if self._private is not None:
            self._private.close()
        if self._watchdog is not None:
            self._watchdog.dismiss()

    def sweep(self) -> None:
        """Clears up after drones whose watchdog died with them, as it does in a power cut."""
        if self._private is not None:
            self._private.renew()
        self._copies.sweep()
        remove_abandoned(self._parent, lambda folder: kill_marked(_mark_of(folder)))

    def mark(self, runner: int) -> str:
        """All are of one length, since a forked runner writes its own over its server's."""
        return f"{_mark_of(self.path)}{runner:012}."

    def folder_of(self, runner: int) -> Path:
        return self.path / str(runner)

    def requests_of(self, runner: int) -> Path:
        """The folder through which the runner asks for the client's packages."""
        return self.folder_of(runner) / "packages"

    def remove(self, runner: int) -> None:
        if self._private is not None:
            spare = self.path / f"spare-{runner}-{os.urandom(4).hex()}"
            self._copies.release(self.folder_of(runner) / "bundle", spare)
            remove_tree(self.folder_of(runner))

    @property
    def path(self) -> Path:
        assert self._private is not None
        return self._private.path

    @property
    def _packages(self) -> Path:
        return self.path / "packages"

    def populate(self, runner: int, setup: Setup, bundle: Path, python: Path) -> list[str] | None:
        """Gives the runner its copy of the bundle. Returns the arguments that describe it.

        Returns None if the bundle has changed since it was checked, and so may the copy have.
        """
        if setup.cwd is not None:
            _check_cwd(setup.cwd)
        folder = self.folder_of(runner)
        try:
            self.link_packages()
            self._copies.make(bundle, folder / "bundle")
        except OSError as error:
            if is_disk_full(error):
                self._copies.sweep(everything=True)
                raise NoRoomForJob("a copy of the job's files", self._parent) from error
            if not seal.is_broken(bundle.parent):
                raise
        if seal.is_broken(bundle.parent):
            remove_tree(folder)  # its copy may have the damage, and is not for reuse
            return None
        manifest = json.loads((folder / "bundle" / _MANIFEST).read_bytes())
        patiently((folder / "bundle" / _MANIFEST).unlink)
        _write_programs(manifest.get("programs", {}), folder / PROGRAMS_FOLDER, python)
        if extras := {name: manifest[name] for name in _EXTRA_FIELDS if name in manifest}:
            (folder / MANIFEST_EXTRAS).write_bytes(marshal.dumps(extras, 4))
        cwd = "" if setup.cwd is None else os.path.abspath(setup.cwd)
        folders = [str(self._blobs), str(folder), str(bundle.resolve()), cwd]
        return [setup.pool, *folders, manifest["cwd"], *manifest["path"]]

    def leftovers(
        self, runner: int, bundle: Path, patterns: tuple[str, ...] | None, pool: bool
    ) -> list[WrittenFile]:
        """The files that a task had written when its runner ended."""
        try:
            cwd = json.loads((bundle / _MANIFEST).read_bytes())["cwd"]
        except (OSError, ValueError):
            return []  # The cache has been cleared, so they cannot be told from the shipped ones.
        return collect_leftovers(self.folder_of(runner), bundle, cwd, self._blobs, patterns, pool)

    def link_packages(self) -> None:
        """Any interpreter can import these from here, and sees nothing else of the drone's."""
        if all(os.path.lexists(f"{self._packages}/{name}") for name in _LINKED_PACKAGES):
            return
        self._packages.mkdir(parents=True, exist_ok=True)
        for name in _LINKED_PACKAGES:
            spec = find_spec(name)
            assert spec is not None and spec.origin is not None
            share_folder(os.path.dirname(os.path.abspath(spec.origin)), str(self._packages / name))

    def command(self, python: Path) -> list[str]:
        """How the command line of a runner or a fork server starts."""
        # -u stops C's stdio from holding one task's output back until another's turn.
        return [str(python.absolute()), "-u", str(_BOOT), str(self._packages)]

    def environment(self, runner: int, setup: Setup, interpreter: Interpreter) -> dict[str, str]:
        if any(not name or "=" in name or "\0" in name + value for name, value in setup.env):
            raise InputError("--env takes NAME=VALUE, with a name and with no NUL character.")
        env = RUNNER_DEFAULTS | dict(os.environ) | dict.fromkeys(_THREAD_LIMITS, str(setup.cpus))
        python = interpreter.python
        if str(python) != sys.executable and (python.parent.parent / "pyvenv.cfg").exists():
            env["VIRTUAL_ENV"] = str(python.parent.parent)
            folders = [str(python.parent), *interpreter.path, env.get("PATH", os.defpath)]
            env["PATH"] = os.pathsep.join(folders)
        if not interpreter.inherits_python_path:
            env.pop("PYTHONPATH", None)
        env.pop(FOLDER_VARIABLE, None)  # this drone may itself have been started by a task
        if interpreter.index:
            env[FOLDER_VARIABLE] = str(self.requests_of(runner))
        env.update(as_variables(setup.env))
        if setup.devices is not None:
            env["CUDA_VISIBLE_DEVICES"] = _visible_devices(setup.devices)
        env[MARK] = self.mark(runner)
        env.pop("HIVE_KEY", None)
        return env


def _mark_of(folder: Path) -> str:
    """How the marks of all the runners in a drone's folder start."""
    return f"{folder.name}."


def _write_programs(programs: dict[str, str], folder: Path, python: Path) -> None:
    """The console scripts of the user's own packages, given as `module:function` by name."""
    for name, target in programs.items():
        folder.mkdir(exist_ok=True)
        module, _, function = target.partition(":")
        write_launcher(str(folder / Path(name).name), module, function, str(python.absolute()))


def _check_cwd(cwd: str) -> None:
    if not os.path.isdir(cwd):
        raise JobSetupError(f"The --cwd folder {cwd} does not exist on this drone.")
    if not os.access(cwd, os.X_OK):
        raise JobSetupError(f"This drone has no permission to enter the --cwd folder {cwd}.")


def _visible_devices(devices: tuple[int, ...]) -> str:
    names = visible_gpus()
    return ",".join(str(index) if names is None else names[index] for index in devices)
