"""What Hive asks of a program that starts services, such as systemd or the Task Scheduler."""

import os
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

from hive.errors import HiveError

STOP_SECONDS = 90
"""A node gets this long to hand its work over. systemd gives all of a user's units 120 s."""
RESTART_SECONDS = 5
"""The pause before a node that failed is started again."""
_TOOL_SECONDS = STOP_SECONDS + 30


@dataclass(frozen=True)
class ServiceLaunch:
    """How to start one node."""

    role: str
    folder: Path
    """The service's own. Only its user can read it."""
    log: Path
    node: Sequence[str]
    supervisor: Sequence[str]
    """The command that runs `node` and restarts it, for a manager that cannot do that itself."""
    variables: Mapping[str, str]


class ServiceManager(ABC):
    """One way to start a node. Its methods raise HiveError, with the reason."""

    name: str
    starts: str
    """When it starts a node by itself, as in "at boot". Empty if it never does."""

    @abstractmethod
    def prepare(self) -> None:
        """Checks that this user can use it."""

    @abstractmethod
    def install(self, launch: ServiceLaunch) -> None:
        """Registers the node, and starts it."""

    @abstractmethod
    def remove(self, launch: ServiceLaunch) -> None:
        """Undoes as much of `install` as was done. The node has been stopped."""

    @abstractmethod
    def is_registered(self, launch: ServiceLaunch) -> bool:
        """False if somebody has undone `install` by hand."""

    @abstractmethod
    def describe(self, launch: ServiceLaunch) -> str:
        """What the node is registered as, for its user to find."""


def run_tool(
    *command: str | Path,
    check: bool = True,
    feed: bytes = b"",
    variables: Mapping[str, str] | None = None,
) -> subprocess.CompletedProcess[bytes]:
    """Runs one of a manager's commands. With `check`, a failure raises HiveError."""
    environment = {**os.environ, "LC_ALL": "C", **(variables or {})}
    try:
        # Not pipes, which a process that the command leaves behind would hold open.
        with TemporaryFile() as stdout, TemporaryFile() as stderr:
            done = subprocess.run(
                command,
                input=feed,
                stdout=stdout,
                stderr=stderr,
                env=environment,
                timeout=_TOOL_SECONDS,
            )
            stdout.seek(0)
            stderr.seek(0)
            done.stdout, done.stderr = stdout.read(), stderr.read()
    except FileNotFoundError:
        raise HiveError(f"there is no `{command[0]}` command") from None
    except OSError as error:
        raise HiveError(f"cannot run `{command[0]}`: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise HiveError(f"`{command[0]}` did not end within {_TOOL_SECONDS} s") from None
    if check and done.returncode:
        raise tool_error(done)
    return done


def tool_error(done: subprocess.CompletedProcess[bytes]) -> HiveError:
    said = " ".join((done.stderr or done.stdout).decode(errors="replace").split()).rstrip(".")
    command = " ".join(map(str, done.args))
    return HiveError(f"`{command}` failed: {said or f'exit code {done.returncode}'}")
