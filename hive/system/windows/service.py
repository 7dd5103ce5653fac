"""Runs a node from the Task Scheduler."""

import getpass
import os
import re
import subprocess
from html import escape
from pathlib import Path

from hive.errors import HiveError
from hive.system.service_manager import ServiceLaunch, ServiceManager, run_tool

# The defaults would end the node after three days, or on battery, and give it a low priority.
_TASK = """\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>Hive {role}</Description></RegistrationInfo>
  <Triggers>
    <LogonTrigger><Enabled>true</Enabled><UserId>{user}</UserId></LogonTrigger>
  </Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>{user}</UserId>
      <LogonType>InteractiveToken</LogonType>
      <RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>Parallel</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>4</Priority>
  </Settings>
  <Actions Context="Author">
    <Exec><Command>{program}</Command><Arguments>{arguments}</Arguments></Exec>
  </Actions>
</Task>
"""


def managers() -> list[ServiceManager]:
    return [ScheduledTask()]


def services_folder() -> Path:
    local = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local"
    return Path(local) / "hive-farm/services"


def machine_name() -> str:
    """That folder never roams to another machine."""
    return "local"


class ScheduledTask(ServiceManager):
    """A task of this user's. Only an administrator can add one that starts at boot."""

    name = "Task Scheduler"
    starts = "when you log in"

    def prepare(self) -> None:
        pass

    def install(self, launch: ServiceLaunch) -> None:
        file = launch.folder / "task.xml"
        file.write_text(_task_text(launch), "utf-16")
        run_tool("schtasks", "/Create", "/F", "/TN", _task_name(launch), "/XML", file)
        run_tool("schtasks", "/Run", "/TN", _task_name(launch))

    def remove(self, launch: ServiceLaunch) -> None:
        if self.is_registered(launch):
            run_tool("schtasks", "/Delete", "/F", "/TN", _task_name(launch))

    def is_registered(self, launch: ServiceLaunch) -> bool:
        return not run_tool("schtasks", "/Query", "/TN", _task_name(launch), check=False).returncode

    def describe(self, launch: ServiceLaunch) -> str:
        return f"the scheduled task {_task_name(launch)}"


def _task_name(launch: ServiceLaunch) -> str:
    """All users' tasks share one list."""
    return f"hive-{launch.role}-{getpass.getuser()}"


def _task_text(launch: ServiceLaunch) -> str:
    python, *arguments = launch.supervisor
    for word in launch.supervisor:
        names = re.findall(r"%(?=([^%]+)%)", word)
        if "$(" in word or any(name.upper() in os.environ for name in names):
            raise HiveError(f"the Task Scheduler would replace a part of {word} with a variable")
    windowless = Path(python).with_name("pythonw.exe")
    domain = os.environ.get("USERDOMAIN")
    return _TASK.format(
        role=launch.role,
        user=escape(f"{domain}\\{getpass.getuser()}" if domain else getpass.getuser()),
        program=escape(f'"{windowless if windowless.exists() else python}"'),
        arguments=escape(subprocess.list2cmdline(arguments)),
    )
