"""The Hive that is running, read from its files. The name on PyPI is somebody else's."""

import tomllib
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import hive
import tasksupport
from hive.errors import HiveError
from hive.packages.files import SITE

_NAME = "hive-farm"


def own_requirements() -> list[str]:
    """In a checkout, pyproject.toml may be newer than what the installer noted."""
    with suppress(OSError, KeyError, ValueError):
        file = Path(hive.__file__).parents[1] / "pyproject.toml"
        project = tomllib.loads(file.read_text("utf-8"))["project"]
        if project["name"] == _NAME:
            return list(project["dependencies"])
    try:
        return [line for line in metadata.requires(_NAME) or () if "extra ==" not in line]
    except metadata.PackageNotFoundError:
        raise HiveError("this Hive was not installed, so its dependencies are unknown") from None


def own_code() -> dict[str, bytes]:
    """By name in a release's archive."""
    files = {}
    for module in (hive, tasksupport):
        folder = Path(str(module.__file__)).parent
        for file in sorted(folder.rglob("*")):
            parts = file.relative_to(folder.parent).parts
            is_stray = any(p == "__pycache__" or p[0] == "." or p[-1] == "~" for p in parts)
            if not is_stray and file.is_file():
                files["/".join((SITE, *parts))] = file.read_bytes()
    return files


def own_metadata() -> dict[str, bytes]:
    """With it, `hive up` also works from a host."""
    lines = ["Metadata-Version: 2.1", f"Name: {_NAME}", f"Version: {hive.__version__}"]
    lines += [f"Requires-Dist: {line}" for line in own_requirements()]
    folder = f"{SITE}/hive_farm-{hive.__version__}.dist-info"
    return {
        f"{folder}/METADATA": "".join(f"{line}\n" for line in lines).encode(),
        f"{folder}/top_level.txt": b"hive\ntasksupport\n",
    }
