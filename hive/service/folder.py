"""The files of one service, through which its node and the `hive service` command talk."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from hive.errors import HiveError
from hive.locks import FileLock
from hive.system import files
from hive.system.service import machine_name, services_folder
from hive.system.service_manager import ServiceLaunch

ROLES = ("overlord", "drone")
SERVICE_OPTION = "hive-service"
"""Python's `-X` option that names the folder. Unlike a variable, tasks do not inherit it."""
CHECK_OPTION = "hive-check"
"""With this one, a node exits as soon as it has checked its flags."""

T = TypeVar("T")


class ServiceSettings(msgspec.Struct, frozen=True):
    """What a service was installed with."""

    role: str
    python: str
    flags: tuple[str, ...] = ()
    variables: dict[str, str] = {}
    manager: str = ""
    key_id: str = ""
    """Tells whether the key has changed since, and reveals nothing of it."""

    def command(self, option: str) -> list[str]:
        return [self.python, "-P", "-X", option, "-m", "hive", self.role, *self.flags]

    def environment(self) -> dict[str, str]:
        """This process's variables, except that Hive's own are only those of the service."""
        others = {name: value for name, value in os.environ.items() if not name.startswith("HIVE_")}
        return others | self.variables


class ServiceProcess(msgspec.Struct, frozen=True):
    """What a node or its supervisor has noted about itself."""

    pid: int
    has_started: bool = False
    name: str = ""
    """The node's name in the hive. A drone has none until it joins."""
    address: str = ""
    """An overlord's."""


class ServiceFolder:
    """The folder of one role on one machine."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.log = path / "log"
        self.stop_request = path / "stop"
        """While it exists, the node and its supervisor end. Not every system has SIGTERM."""
        self.settings_file = path / "settings.json"
        self.removed_file = path / "removed.json"
        """The settings that the service had when it was last removed."""
        self.node_file = path / "node.json"
        self.supervisor_file = path / "supervisor.json"
        self._option = f"{SERVICE_OPTION}={path}"

    @classmethod
    def of(cls, role: str) -> "ServiceFolder":
        return cls(services_folder() / machine_name() / role)

    @classmethod
    def of_all_machines(cls) -> list["ServiceFolder"]:
        """The installed ones, also of machines that share this home folder."""
        return [cls(file.parent) for file in sorted(services_folder().glob("*/*/settings.json"))]

    def settings(self) -> ServiceSettings | None:
        return _read_settings(self.settings_file)

    def last_settings(self) -> ServiceSettings | None:
        """Those that it has, or else had when it was removed."""
        return self.settings() or _read_settings(self.removed_file)

    def launch(self, settings: ServiceSettings) -> ServiceLaunch:
        supervisor = [settings.python, "-P", "-X", self._option, "-m", "hive.service.supervisor"]
        node = settings.command(self._option)
        return ServiceLaunch(
            settings.role, self.path, self.log, node, supervisor, settings.variables
        )

    def noted(self, file: Path) -> ServiceProcess | None:
        try:
            return _read(file, ServiceProcess)
        except msgspec.DecodeError:  # the power failed as it was written
            return None

    def running(self, file: Path) -> ServiceProcess | None:
        """The process that `file` notes, unless it has ended and another may have its id."""
        import psutil

        if noted := self.noted(file):
            with suppress(psutil.Error):
                if self._option in psutil.Process(noted.pid).cmdline():
                    return noted
        return None

    def claim(self, file: Path) -> bool:
        """Notes this process in `file`. Returns False if another has, and still runs."""
        lock = FileLock.take(self.path / "claim.lock", wait=True)
        assert lock is not None
        with lock:
            if (other := self.running(file)) and other.pid != os.getpid():
                return False
            self.withdraw_stop()
            self.write(file, ServiceProcess(os.getpid()))
        return True

    def request_stop(self) -> None:
        """To be repeated until it is heard, since a process that is starting withdraws it."""
        files.patiently(self.stop_request.touch)

    def withdraw_stop(self) -> None:
        files.patiently(lambda: self.stop_request.unlink(missing_ok=True))

    def write(self, file: Path, value: ServiceSettings | ServiceProcess) -> None:
        draft = file.with_suffix(".new")
        with draft.open("wb") as output:
            output.write(msgspec.json.format(msgspec.json.encode(value)))
            output.flush()
            os.fsync(output.fileno())
        files.replace(draft, file)

    def write_log(self, text: str) -> None:
        with suppress(OSError), self.log.open("ab") as log:  # the disk may be full
            log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {text}\n".encode())

    def log_end(self, start: int = 0, lines: int = 5) -> list[str]:
        """The last lines of those that come after the offset `start`."""
        try:
            with self.log.open("rb") as log:
                log.seek(max(start, log.seek(0, os.SEEK_END) - 16384))
                return log.read().decode(errors="replace").splitlines()[-lines:]
        except FileNotFoundError:
            return []


def _read_settings(file: Path) -> ServiceSettings | None:
    try:
        return _read(file, ServiceSettings)
    except msgspec.DecodeError as error:
        raise HiveError(f"{file} is damaged ({error}): delete it, and install again") from None


def _read(file: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(files.patiently(file.read_bytes), type=kind)
    except FileNotFoundError:
        return None
