"""Installs, inspects and removes this machine's services."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec
import psutil

from hive.errors import HiveError
from hive.locks import FileLock
from hive.service.checking import check_flags
from hive.service.folder import ServiceFolder, ServiceProcess, ServiceSettings
from hive.system.service import managers
from hive.system.service_manager import STOP_SECONDS, ServiceManager

START_SECONDS = 120.0
"""Enough for an overlord to convert a large journal."""
_POLL_SECONDS = 0.05


class ServiceStatus(msgspec.Struct, frozen=True):
    """How an installed service is doing."""

    settings: ServiceSettings
    node: ServiceProcess | None
    """None if it is not running."""
    starts: str
    """As in "at boot". Empty if nothing will start it again."""
    registered_as: str
    log: str


def choose_manager() -> tuple[ServiceManager | None, str]:
    """The best one that works, and why none starts the node by itself, if that is so."""
    reasons = []
    for manager in managers():
        try:
            manager.prepare()
        except HiveError as error:
            reasons.append(f"{manager.name}: {error}")
        else:
            return manager, "" if manager.starts else "; ".join(reasons)
    return None, "; ".join(reasons)


def install(settings: ServiceSettings, manager: ServiceManager) -> ServiceStatus:
    """Replaces the role's service. If the new node does not start, the old one is put back."""
    with _changing(settings.role) as folder:
        old, new = folder.settings(), msgspec.structs.replace(settings, manager=manager.name)
        if old:
            _take_down(folder, old)
        else:
            _stop(folder)  # a node may outlive settings that were deleted by hand
        try:
            _bring_up(folder, new)
        except HiveError as error:
            with suppress(HiveError, OSError):  # the first error is the one to tell
                _take_down(folder, new)
            if old is None:
                raise HiveError(f"{error}\nNothing was installed.") from None
            try:
                _bring_up(folder, old)
            except HiveError as second:
                raise HiveError(f"{error}\nThe earlier service failed too: {second}") from None
            raise HiveError(f"{error}\nThe earlier service runs again.") from None
        installed = status(settings.role)
        assert installed is not None
        return installed


def restart(role: str) -> bool:
    """Returns False if it is not installed. It stays installed even if it does not start."""
    with _changing(role) as folder:
        if settings := folder.settings():
            check_flags(settings)  # Hive may have been moved or replaced since.
            _stop(folder)
            _manager_of(settings).remove(folder.launch(settings))
            _bring_up(folder, settings)
        return settings is not None


def remove(role: str) -> bool:
    """Returns False if it was not installed. The log stays, and a copy of the settings."""
    if not ServiceFolder.of(role).path.exists():
        return False
    with _changing(role) as folder:
        if settings := folder.settings():
            _take_down(folder, settings)
            folder.write(folder.removed_file, settings)
        return settings is not None


def status(role: str) -> ServiceStatus | None:
    folder = ServiceFolder.of(role)
    if (settings := folder.settings()) is None:
        return None
    manager, launch = _manager_of(settings), folder.launch(settings)
    return ServiceStatus(
        settings,
        folder.running(folder.node_file),
        manager.starts if manager.is_registered(launch) else "",
        manager.describe(launch),
        str(folder.log),
    )


def wait_for_name(role: str, seconds: float) -> str:
    """Empty if the node has not joined a hive by then."""
    folder, deadline = ServiceFolder.of(role), time.monotonic() + seconds
    while (node := folder.running(folder.node_file)) and not node.name:
        if time.monotonic() > deadline:
            break
        time.sleep(_POLL_SECONDS)
    return node.name if node else ""


@contextmanager
def _changing(role: str) -> Iterator[ServiceFolder]:
    """One lock serves both roles, since they share a crontab."""
    folder = ServiceFolder.of(role)
    try:
        folder.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = FileLock.take(folder.path.with_name("lock"), wait=True)
        assert lock is not None
        with lock:
            yield folder
    except OSError as error:
        raise HiveError(f"cannot change the {role} service: {error}") from None


def _manager_of(settings: ServiceSettings) -> ServiceManager:
    for manager in managers():
        if manager.name == settings.manager:
            return manager
    raise HiveError(f"the {settings.role} was installed for {settings.manager}, on another system")


def _bring_up(folder: ServiceFolder, settings: ServiceSettings) -> None:
    try:
        folder.log.touch()
        logged = folder.log.stat().st_size
        folder.write(folder.settings_file, settings)
        _manager_of(settings).install(folder.launch(settings))
        _wait_for_start(folder, settings.role, logged)
    except OSError as error:
        raise HiveError(str(error)) from None


def _take_down(folder: ServiceFolder, settings: ServiceSettings) -> None:
    _stop(folder)
    _manager_of(settings).remove(folder.launch(settings))
    folder.settings_file.unlink(missing_ok=True)


def _wait_for_start(folder: ServiceFolder, role: str, logged: int) -> None:
    deadline = time.monotonic() + START_SECONDS
    problem = f"did not start within {START_SECONDS:g} s"
    while time.monotonic() < deadline:
        if folder.noted(folder.node_file):
            if (node := folder.running(folder.node_file)) is None:
                problem = "ended as it started"
                break
            if node.has_started:
                return
        time.sleep(_POLL_SECONDS)
    said = "".join(f"\n  {line}" for line in folder.log_end(logged))
    raise HiveError(f"the {role} {problem}. Its log is {folder.log}{said}")


def _stop(folder: ServiceFolder) -> None:
    """Gives the node time to hand its work over, and kills one that is frozen."""
    files = folder.supervisor_file, folder.node_file
    deadline = time.monotonic() + STOP_SECONDS
    while running := [process for file in files if (process := folder.running(file))]:
        folder.request_stop()
        if time.monotonic() > deadline + STOP_SECONDS:
            raise HiveError(f"process {running[0].pid} cannot be stopped")
        for process in running if time.monotonic() > deadline else ():
            with suppress(psutil.Error):
                psutil.Process(process.pid).kill()
                folder.write_log(f"killed process {process.pid}, which did not stop in time")
        time.sleep(_POLL_SECONDS)
    folder.withdraw_stop()
    for file in files:
        file.unlink(missing_ok=True)
