"""Has a shell do the waiting, since it takes far less memory than Python."""

import subprocess
import sys


def start_waiting(code: str, arguments: list[str], env: dict[str, str]) -> subprocess.Popen[bytes]:
    """The Python code runs if the process's input ends without a line."""
    python = [sys.executable, "-P", "-c", code, *arguments]
    return subprocess.Popen(
        ["/bin/sh", "-c", 'read -r word || exec "$@"', "hive-watchdog", *python],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=env,
        cwd="/",
        start_new_session=True,
    )
