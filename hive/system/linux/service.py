"""Runs a node as a systemd user unit, or else from cron."""

import getpass
import os
import re
import socket
import sys
import time
from pathlib import Path

from hive.errors import HiveError
from hive.system.posix.service import SHELL, BackgroundProcess, Crontab, script_of, write_script
from hive.system.service_manager import (
    RESTART_SECONDS,
    STOP_SECONDS,
    ServiceLaunch,
    ServiceManager,
    run_tool,
)

assert sys.platform != "win32"

_UNIT = """\
# Written by `hive service install {role}`, which replaces it.

[Unit]
Description=Hive {role}
# Other machines may share this home folder.
ConditionHost=|{host}
ConditionHost=|{host}.*
# Units stop in the reverse order, so an overlord on this machine can take a drone's last results.
After={after}
StartLimitIntervalSec=0

[Service]
ExecStart={shell} "{script}"
# A drained node exits with 0, and stays down until the next boot.
Restart=on-failure
RestartSec={restart}
# SIGTERM goes to the node alone, which hands its tasks back.
KillMode=mixed
TimeoutStopSec={stop}
# The drone limits its tasks' memory, and outlives a task that runs out of it.
Delegate=yes
OOMPolicy=continue

[Install]
WantedBy=default.target
"""


def managers() -> list[ServiceManager]:
    return [SystemdUser(), Crontab(), BackgroundProcess()]


def services_folder() -> Path:
    return Path.home() / ".local/state/hive-farm/services"


def machine_name() -> str:
    """Not /etc/machine-id, which cloned machines have in common."""
    return re.sub(r"[^a-z0-9_-]", "_", _host())


class SystemdUser(ServiceManager):
    """The user's own systemd. Lingering starts it at boot, and keeps it after the last logout."""

    name = "systemd"
    starts = "at boot"

    def prepare(self) -> None:
        if not os.path.isdir("/run/systemd/system"):
            raise HiveError("it does not run this machine")
        if not _lingers():
            try:
                run_tool("loginctl", "--no-ask-password", "enable-linger", str(os.getuid()))
            except HiveError as error:
                advice = f"An administrator can run `loginctl enable-linger {getpass.getuser()}`"
                raise HiveError(f"{error}. {advice}") from None
        _wait_for_manager()

    def install(self, launch: ServiceLaunch) -> None:
        write_script(launch, launch.node)
        unit = _unit_file(launch.role)
        unit.parent.mkdir(parents=True, exist_ok=True)
        unit.write_bytes(os.fsencode(unit_text(launch)))
        _systemctl("daemon-reload")
        _systemctl("enable", "--now", unit.name)

    def remove(self, launch: ServiceLaunch) -> None:
        """Works while the user's systemd is not running, too."""
        unit = _unit_file(launch.role)
        _systemctl("stop", unit.name, check=False)
        _link_to(unit).unlink(missing_ok=True)
        unit.unlink(missing_ok=True)
        _systemctl("daemon-reload", check=False)
        _systemctl("reset-failed", unit.name, check=False)

    def is_registered(self, launch: ServiceLaunch) -> bool:
        return _link_to(_unit_file(launch.role)).exists() and _lingers()

    def describe(self, launch: ServiceLaunch) -> str:
        return f"the systemd user unit {_unit_file(launch.role).name}"


def unit_text(launch: ServiceLaunch) -> str:
    script = re.sub(r'[\x00-\x1f"\\]', lambda c: f"\\x{ord(c[0]):02x}", str(script_of(launch)))
    return _UNIT.format(
        role=launch.role,
        host=_host(),
        after=_unit_file("overlord").name if launch.role == "drone" else "",
        shell=SHELL,
        script=script.replace("%", "%%").replace("$", "$$"),
        restart=RESTART_SECONDS,
        stop=STOP_SECONDS,
    )


def _host() -> str:
    return socket.gethostname().partition(".")[0].lower()


def _unit_file(role: str) -> Path:
    return Path.home() / f".config/systemd/user/hive-{role}-{machine_name()}.service"


def _link_to(unit: Path) -> Path:
    return unit.parent / "default.target.wants" / unit.name


def _lingers() -> bool:
    done = run_tool("loginctl", "show-user", str(os.getuid()), "--property=Linger", check=False)
    return done.stdout.strip() == b"Linger=yes"


def _wait_for_manager() -> None:
    """After `su`, or a login without PAM, it starts only once lingering is on."""
    for _ in range(40):
        if _systemctl("show-environment", check=False):
            return
        time.sleep(0.25)
    _systemctl("show-environment")


def _systemctl(*words: str, check: bool = True) -> bool:
    runtime = f"/run/user/{os.getuid()}"  # `su` and `sudo` leave another user's here, or none
    variables = {
        "XDG_RUNTIME_DIR": runtime,
        "DBUS_SESSION_BUS_ADDRESS": f"unix:path={runtime}/bus",
    }
    return not run_tool("systemctl", "--user", *words, check=check, variables=variables).returncode
