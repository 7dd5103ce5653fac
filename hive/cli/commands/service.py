"""`hive service`."""

import os
import shlex
import sys

from msgspec.structs import replace

from hive.cli.output.tables import printable
from hive.errors import NO_KEY, HiveError, InputError
from hive.net.key import Key, ensure_key, key_path, load_key
from hive.service import control
from hive.service.checking import (
    check_flags,
    kept_variables,
    key_id,
    notices_of_other_nodes,
    settings_for,
)
from hive.service.control import ServiceStatus
from hive.service.folder import ROLES, ServiceFolder

NOT_RUNNING = 3
"""The exit code of `status`, as for an init script."""
JOIN_SECONDS = 4.0
"""By then a drone has joined, or has logged why not."""


def change_service(action: str, role: str | None, flags: list[str]) -> None:
    if action not in ("install", "remove", "restart", "status"):
        raise InputError(f"the action must be install, remove, restart or status, not {action!r}")
    if role not in ROLES and (role is not None or action != "status"):
        raise InputError(f"name the role: `hive service {action} overlord` or `… drone`")
    if flags and action != "install":
        raise InputError(f"`hive service {action}` takes no flags")
    if action == "status" or role is None:
        sys.exit(_show(role))
    elif action == "install":
        _install(role, flags)
    elif action == "restart":
        _restart(role)
    else:
        _remove(role)


def _install(role: str, flags: list[str]) -> None:
    settings = settings_for(role, flags, kept_variables())
    check_flags(settings)
    joins = "HIVE_CONNECT" in os.environ or any(flag.startswith("--connect") for flag in flags)
    key = _stored_key()
    if key is None and (role == "drone" or joins):
        raise HiveError(NO_KEY)
    manager, why_not = control.choose_manager()
    if manager is None or not manager.starts:
        raise HiveError(f"nothing here can start the {role} at boot ({why_not})")
    if key is None:
        key, _ = ensure_key()
        _say(f"made a key for a new hive, in {key_path()}: `hive key` prints it")
    for notice in notices_of_other_nodes([role]):
        _say(notice)
    _announce_stop(role)
    control.install(replace(settings, key_id=key_id(key)), manager)
    _show_started(role)


def _restart(role: str) -> None:
    _announce_stop(role)
    if not control.restart(role):
        raise HiveError(_not_installed(role))
    _show_started(role)


def _announce_stop(role: str) -> None:
    if (old := control.status(role)) and old.node:
        _say(f"stopping the running {role}, which hands its work over")


def _show_started(role: str) -> None:
    control.wait_for_name(role, JOIN_SECONDS)
    if _show(role):
        raise HiveError(f"the {role} started, but has ended")


def _stored_key() -> Key | None:
    """A service never gets HIVE_KEY, which would then be in its files."""
    given = load_key()
    os.environ.pop("HIVE_KEY", None)
    if given != load_key():
        raise InputError(
            "a service uses the stored key, and not the one in HIVE_KEY: "
            "store that one with `hive key --set -`, or unset the variable"
        )
    return given


def _remove(role: str) -> None:
    _announce_stop(role)
    _say(f"removed the {role} service" if control.remove(role) else _not_installed(role))


def _show(wanted: str | None) -> int:
    found = {role: control.status(role) for role in ([wanted] if wanted else ROLES)}
    for role, status in found.items():
        if status is None:
            print(_not_installed(role))
            continue
        _print_status(status)
        if not (status.node and status.node.name):
            for line in ServiceFolder.of(role).log_end(lines=1 if status.node else 5):
                print(f"           {printable(line)}")
        if not status.node:
            print(f"  To start it: hive service restart {role}")
    installed = [status for status in found.values() if status]
    return 0 if installed and all(status.node for status in installed) else NOT_RUNNING


def _not_installed(role: str) -> str:
    others = [f.path.parent.name for f in ServiceFolder.of_all_machines() if f.path.name == role]
    shared = f" (this home folder has one for {', '.join(others)})" if others else ""
    return f"the {role} service is not installed on this machine{shared}"


def _print_status(status: ServiceStatus) -> None:
    settings, state = status.settings, "not running"
    if node := status.node:
        state = "running, and has not joined a hive yet" if node.has_started else "starting"
        state = f"running as {node.name}" if node.name else state
        state += f" (process {node.pid})"
    starts = f"{status.starts}, as {status.registered_as}"
    if not status.starts:
        starts = f"not after a reboot (it was installed as {status.registered_as})"
    variables = [f"{n}={v}" for n, v in settings.variables.items() if n.startswith("HIVE_")]
    words = [*variables, settings.python, "-m", "hive", settings.role, *settings.flags]
    command = shlex.join(words)
    print(f"the {settings.role} is {state}")
    for label, text in (("Starts", starts), ("Command", command), ("Log", status.log)):
        print(f"  {label:<8} {printable(text)}")


def _say(text: str) -> None:
    print(f"hive: {text}", file=sys.stderr)
