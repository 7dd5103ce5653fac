"""Runs uv, which finds Pythons, makes virtual environments and installs packages."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import trio

from hive.errors import HiveError
from hive.limits import KIB

_QUOTED_BYTES = 8 * KIB
"""How much of the end of uv's error output is shown to the user."""
_KILL_WITH_DRONE = """
exec 3<&0
"$@" </dev/null 3<&- & command=$!
(read -r _ <&3; kill -s KILL 0) & watcher=$!
wait $command; status=$?
kill -s KILL $watcher; wait $watcher 2>/dev/null
exit $status
"""
"""Kills uv and its compilers once standard input closes, as it does however the drone dies."""


class UvFailed(HiveError):
    """uv ran, and failed."""


async def install(python: Path, packages: list[str]) -> None:
    from hive.drone.environments.installer_settings import index_options

    await run("pip", "install", "--python", str(python), *index_options(), "--", *packages)


async def run(*arguments: str) -> bytes:
    """What uv printed."""
    from uv import find_uv_bin

    from hive.drone.environments.installer_settings import uv_environment

    try:
        command = [find_uv_bin(), "--no-python-downloads", "--color", "never", *arguments]
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as stderr:
            process = await trio.lowlevel.open_process(
                ["/bin/sh", "-c", _KILL_WITH_DRONE, "uv", *command],
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=stderr,
                env=uv_environment(),
                cwd=os.sep,  # away from any project whose settings uv would pick up
                start_new_session=True,
            )
            if await _wait(process) != 0:
                stderr.seek(max(0, stderr.seek(0, os.SEEK_END) - _QUOTED_BYTES))
                said = stderr.read().decode(errors="replace")
                said = re.sub(r"(?m)^Using Python .* environment at: .*\n", "", said)
                raise UvFailed(f"uv said:\n{said.strip()}")
            out.seek(0)
            return out.read()
    except OSError as error:
        raise HiveError(f"Cannot run uv, which builds environments: {error}.") from error


async def _wait(process: trio.Process) -> int:
    assert process.stdin is not None
    try:
        return await process.wait()
    finally:
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            await process.wait()
