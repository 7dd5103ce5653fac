"""Runs a node as a launchd agent."""

import os
import plistlib
import sys
from pathlib import Path

from hive.system.posix.service import SHELL, BackgroundProcess, write_script
from hive.system.service_manager import (
    RESTART_SECONDS,
    STOP_SECONDS,
    ServiceLaunch,
    ServiceManager,
    run_tool,
)

assert sys.platform != "win32"


def managers() -> list[ServiceManager]:
    return [LaunchAgent(), BackgroundProcess()]


def services_folder() -> Path:
    return Path.home() / "Library/Application Support/hive-farm/services"


def machine_name() -> str:
    """A Mac's host name changes with its network."""
    return "local"


class LaunchAgent(ServiceManager):
    """An agent of this user's. Only root can add one that starts before anybody logs in."""

    name = "launchd"
    starts = "when you log in"

    def prepare(self) -> None:
        _domain()

    def install(self, launch: ServiceLaunch) -> None:
        agent = {
            "Label": _label(launch),
            "ProgramArguments": [SHELL, str(write_script(launch, launch.node))],
            "RunAtLoad": True,
            "KeepAlive": {"SuccessfulExit": False},
            "ThrottleInterval": RESTART_SECONDS,
            "ExitTimeOut": STOP_SECONDS,
            # Otherwise launchd throttles the node, and it misses heartbeats.
            "ProcessType": "Interactive",
            "LimitLoadToSessionType": ["Aqua", "Background"],
        }
        file, domain = _agent_file(launch), _domain()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(plistlib.dumps(agent))
        file.chmod(0o644)  # launchd refuses one that others can write
        run_tool("launchctl", "enable", f"{domain}/{_label(launch)}")
        run_tool("launchctl", "bootstrap", domain, file)

    def remove(self, launch: ServiceLaunch) -> None:
        for domain in _domains():  # this fails where the agent is not loaded
            run_tool("launchctl", "bootout", f"{domain}/{_label(launch)}", check=False)
        _agent_file(launch).unlink(missing_ok=True)

    def is_registered(self, launch: ServiceLaunch) -> bool:
        return _agent_file(launch).exists()

    def describe(self, launch: ServiceLaunch) -> str:
        return f"the launchd agent {_label(launch)}"


def _label(launch: ServiceLaunch) -> str:
    return f"hive-farm.{launch.role}"


def _agent_file(launch: ServiceLaunch) -> Path:
    return Path.home() / f"Library/LaunchAgents/{_label(launch)}.plist"


def _domains() -> tuple[str, str]:
    return f"gui/{os.getuid()}", f"user/{os.getuid()}"


def _domain() -> str:
    """The first exists only while the user is logged in at the screen."""
    screen, background = _domains()
    if not run_tool("launchctl", "print", screen, check=False).returncode:
        return screen
    run_tool("launchctl", "print", background)
    return background
