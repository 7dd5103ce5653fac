"""Runs uv, which finds Pythons, makes virtual environments and installs packages."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hive.errors import HiveError, JobSetupError
from hive.limits import KIB
from hive.system.child_processes import run_tool

_QUOTED_BYTES = 8 * KIB
"""How much of the end of uv's error output is shown to the user."""
_DISK_FULL = r"No space left on device|[Qq]uota exceeded|not enough space on the disk"


class UvFailed(HiveError):
    """uv ran, and failed. Its exit code does not tell the causes apart, so its words are read."""

    def __init__(self, said: str) -> None:
        super().__init__(f"uv said:\n{said}")
        self.is_disk_full = bool(re.search(_DISK_FULL, said))
        self.is_network_error = bool(re.search(r"Failed to fetch|error sending request", said))
        self.may_be_damaged_cache = not (self.is_disk_full or self.is_network_error) and bool(
            re.search(r"Failed to (install|read|parse)|deserialize", said)
        )


async def make_environment(folder: Path, base: str) -> None:
    await run("--no-cache", "venv", "--no-project", "--relocatable", "--python", base, str(folder))


async def install(
    python: Path,
    packages: list[str],
    cache: Path | None,
    further: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Uses `cache` unless the user has chosen a cache for uv, and none at all if it is None.

    `further` are options for uv, and `settings` is the `[tool.uv]` table that they have it read.
    """
    from hive.packages.installer_settings import index_options

    if cache is None:
        options = ["--no-cache"]
    else:
        # With hard links, a change to one environment would reach the cache and all the others.
        options = ["--link-mode", "copy"]
        options += [] if os.environ.get("UV_CACHE_DIR") else ["--cache-dir", str(cache)]
    options += [*index_options(settings), *further]
    await run(
        "pip", "install", "--python", str(python), *options, "--", *packages, settings=settings
    )


async def run(*arguments: str, settings: Mapping[str, Any] | None = None) -> bytes:
    """What uv printed."""
    from uv import find_uv_bin

    from hive.packages.installer_settings import uv_environment

    try:
        command = [find_uv_bin(), "--no-python-downloads", "--color", "never", *arguments]
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as stderr:
            if await run_tool(command, uv_environment(settings), out, stderr) != 0:
                stderr.seek(max(0, stderr.seek(0, os.SEEK_END) - _QUOTED_BYTES))
                said = stderr.read().decode(errors="replace")
                said = re.sub(r"(?m)^Using Python .* environment at: .*\n", "", said)
                raise UvFailed(said.strip())
            out.seek(0)
            return out.read()
    except OSError as error:
        raise JobSetupError(f"Cannot run uv, which builds environments: {error}.") from error
