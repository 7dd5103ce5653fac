"""What each service manager is given. The managers are imitated here."""

import json
import os
import plistlib
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from hive.errors import HiveError
from hive.service.folder import ServiceFolder, ServiceSettings
from hive.system.linux.service import unit_text
from hive.system.macos.service import LaunchAgent
from hive.system.posix import service as posix
from hive.system.windows.service import ScheduledTask

AWKWARD = ["a b", "100%", "$HOME", "`id`", "it's", '"', "\\", "two\nlines", "", "é"]
PRINT_ALL = "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ)]))"


@pytest.fixture
def launch():
    folder = ServiceFolder.of("drone")
    folder.path.mkdir(parents=True)
    made = folder.launch(
        ServiceSettings("drone", sys.executable, variables={"A": "".join(AWKWARD)})
    )
    return replace(made, node=[sys.executable, "-c", PRINT_ALL, *AWKWARD])


def test_the_script_passes_flags_and_variables_whole_and_never_the_key(launch):
    script = posix.write_script(launch, launch.node)
    subprocess.run(["/bin/sh", script], env={"HIVE_KEY": "secret"}, check=True)
    words, variables = json.loads(launch.log.read_text())
    assert (words, variables["A"]) == (AWKWARD, "".join(AWKWARD))
    assert "HIVE_KEY" not in variables


def test_systemd_reads_the_unit_as_it_is_meant(launch, tmp_path):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs systemd-analyze")
    (unit := tmp_path / "hive-drone.service").write_text(unit_text(launch))
    command, variables = ["systemd-analyze", "verify", unit], {**os.environ, "LC_ALL": "C.UTF-8"}
    done = subprocess.run(command, capture_output=True, text=True, env=variables)
    assert done.returncode == 0
    assert "hive" not in done.stdout + done.stderr  # a misspelt setting is only a warning
    variables["SYSTEMD_LOG_LEVEL"] = "debug"
    parsed = subprocess.run(command, capture_output=True, text=True, env=variables).stdout
    assert "KillMode: mixed" in parsed and "Delegate: yes" in parsed
    line = re.search(r'Command Line: /bin/sh "(.*)"', parsed)[1]
    assert re.sub(r"\\(.)", r"\1", line).replace("$$", "$") == f"{launch.folder}/start"


@pytest.fixture
def crontab(tool, tmp_path, monkeypatch):
    file = tmp_path / "crontab"
    source = f"""
from pathlib import Path
file = Path({str(file)!r})
if words == ["-"]:
    file.write_bytes(sys.stdin.buffer.read())
elif file.exists():
    sys.stdout.buffer.write(file.read_bytes())
else:
    sys.exit("no crontab for ana")
"""
    tool("crontab", source)
    monkeypatch.setattr(posix.BackgroundProcess, "install", lambda *_: None)
    return file


@pytest.mark.parametrize(
    "own", [None, b"\n# caf\xe9\r\n\n@reboot hive drone\n* * * * * a%b\x0c\n\n"]
)
def test_a_crontab_gets_one_line_and_keeps_its_own(launch, crontab, own):
    if own:
        crontab.write_bytes(own)
    cron = posix.Crontab()
    cron.install(launch)
    cron.install(launch)
    (line,) = crontab.read_bytes().removeprefix(own or b"").decode().splitlines()
    assert cron.is_registered(launch)

    assert not re.search(r"(?<!\\)%", line)  # cron would end the command there
    posix.write_script(launch, launch.node)
    subprocess.run(line.removeprefix("@reboot").replace(r"\%", "%"), shell=True, check=True)
    assert json.loads(launch.log.read_text())[0] == AWKWARD

    cron.remove(launch)
    assert (crontab.read_bytes(), cron.is_registered(launch)) == (own or b"", False)


def test_a_crontab_that_cannot_be_read_is_not_replaced(launch, tool):
    calls = tool("crontab", "sys.exit('crontabs/ana: Input/output error')")
    with pytest.raises(HiveError, match="Input/output error"):
        posix.Crontab().install(launch)
    assert calls.read_text() == "-l\n"


@pytest.mark.parametrize("domain", ["gui", "user"])
def test_a_launchd_agent_goes_to_the_domain_that_exists(launch, tool, home, domain):
    """Over ssh, with nobody at the screen, launchctl fails with 125 for the `gui` domain."""
    calls = tool("launchctl", f"sys.exit(125 * (words[1][:3] == 'gui' != {domain!r}))")
    manager, target = LaunchAgent(), f"{domain}/{os.getuid()}"
    manager.install(launch)
    file = home / "Library/LaunchAgents/hive-farm.drone.plist"
    assert calls.read_text().endswith(f"{target}/hive-farm.drone\nbootstrap {target} {file}\n")
    agent = plistlib.loads(file.read_bytes())
    assert (agent["Label"], agent["KeepAlive"]) == (file.stem, {"SuccessfulExit": False})
    assert {"gui": "Aqua", "user": "Background"}[domain] in agent["LimitLoadToSessionType"]
    subprocess.run(agent["ProgramArguments"], check=True)
    assert json.loads(launch.log.read_text())[0] == AWKWARD
    manager.remove(launch)
    assert f"bootout {target}/hive-farm.drone\n" in calls.read_text()
    assert not manager.is_registered(launch)


def test_a_scheduled_task_is_this_users_and_has_no_time_limit(launch, tool, monkeypatch):
    calls = tool("schtasks")
    monkeypatch.setenv("LOGNAME", "r&d")
    monkeypatch.setenv("USERDOMAIN", "LAB")
    launch = replace(launch, supervisor=[r"C:\Program Files\python.exe", "-X", r"a=C:\5% & <b>"])
    ScheduledTask().install(launch)
    file = launch.folder / "task.xml"
    assert (
        calls.read_text() == f"/Create /F /TN hive-drone-r&d /XML {file}\n/Run /TN hive-drone-r&d\n"
    )
    task = ElementTree.parse(file)
    assert task.findtext(".//{*}LogonTrigger/{*}UserId") == r"LAB\r&d"
    assert task.findtext(".//{*}ExecutionTimeLimit") == "PT0S"
    assert task.findtext(".//{*}Command") == r'"C:\Program Files\python.exe"'
    assert task.findtext(".//{*}Arguments") == r'-X "a=C:\5% & <b>"'
    with pytest.raises(HiveError, match="would replace a part of"):
        ScheduledTask().install(replace(launch, supervisor=[r"C:\1%\%Path%\python.exe"]))
