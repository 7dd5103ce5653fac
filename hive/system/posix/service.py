"""Starts a node through a shell script, from cron or just once."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from hive.errors import HiveError
from hive.system.service_manager import ServiceLaunch, ServiceManager, run_tool, tool_error

SHELL = "/bin/sh"


def script_of(launch: ServiceLaunch) -> Path:
    return launch.folder / "start"


def write_script(launch: ServiceLaunch, command: Sequence[str]) -> Path:
    """Flags and variables go here, so that a manager has only this file's path to quote."""
    lines = [
        f"# Written by `hive service install {launch.role}`, which replaces it.",
        f"exec </dev/null >>{shlex.quote(str(launch.log))} 2>&1",
        "unset HIVE_KEY",
        *(f"export {name}={shlex.quote(value)}" for name, value in launch.variables.items()),
        f"cd {shlex.quote(str(launch.folder))} && exec {shlex.join(command)}",
    ]
    script = script_of(launch)
    script.write_bytes(os.fsencode("\n".join(lines) + "\n"))
    return script


class BackgroundProcess(ServiceManager):
    """Starts the node's supervisor, apart from this terminal, and registers it nowhere."""

    name = "background"
    starts = ""

    def prepare(self) -> None:
        pass

    def install(self, launch: ServiceLaunch) -> None:
        script = write_script(launch, launch.supervisor)
        # As few variables as cron sets, so that the node is the same after a reboot.
        variables = {name: os.environ[name] for name in ("HOME", "LOGNAME") if name in os.environ}
        subprocess.run(
            [SHELL, "-c", '"$0" "$1" &', SHELL, script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=variables,
            start_new_session=True,
            check=True,
        )

    def remove(self, launch: ServiceLaunch) -> None:
        pass

    def is_registered(self, launch: ServiceLaunch) -> bool:
        return True

    def describe(self, launch: ServiceLaunch) -> str:
        return "a background process"


class Crontab(BackgroundProcess):
    """Also adds an @reboot line to the user's crontab."""

    name = "cron"
    starts = "at boot"

    def prepare(self) -> None:
        _read_crontab()
        if not _may_cron_be_running():
            raise HiveError("its daemon is not running")

    def install(self, launch: ServiceLaunch) -> None:
        if re.search(r"[\\\n]", str(launch.folder)):  # crons disagree on what these mean
            raise HiveError(f"a crontab cannot name the folder {str(launch.folder)!r}")
        others = [line for line in _read_crontab() if line != _cron_line(launch)]
        _write_crontab([*others, _cron_line(launch)])
        super().install(launch)

    def remove(self, launch: ServiceLaunch) -> None:
        if _cron_line(launch) in (lines := _read_crontab()):
            _write_crontab([line for line in lines if line != _cron_line(launch)])

    def is_registered(self, launch: ServiceLaunch) -> bool:
        return _cron_line(launch) in _read_crontab()

    def describe(self, launch: ServiceLaunch) -> str:
        return "an @reboot line in your crontab"


def _cron_line(launch: ServiceLaunch) -> bytes:
    script = shlex.quote(str(script_of(launch))).replace("%", r"\%")
    return os.fsencode(f"@reboot {SHELL} {script}")


def _read_crontab() -> list[bytes]:
    """A crontab that cannot be read must not pass for an empty one, which would replace it."""
    done = run_tool("crontab", "-l", check=False)
    if done.returncode and not re.search(rb"no crontab for|can't open .*No such file", done.stderr):
        raise tool_error(done)
    return done.stdout.removesuffix(b"\n").split(b"\n") if done.stdout else []


def _write_crontab(lines: Sequence[bytes]) -> None:
    run_tool("crontab", "-", feed=b"".join(line + b"\n" for line in lines))


def _may_cron_be_running() -> bool:
    import psutil

    names = {process.pid: process.info["name"] for process in psutil.process_iter(["name"])}
    is_hidden = not names.get(1)  # /proc may show users only their own processes
    return is_hidden or not {"cron", "crond"}.isdisjoint(names.values())
