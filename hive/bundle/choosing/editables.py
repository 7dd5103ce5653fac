"""Finds the packages that are installed in editable mode, whose code stays in the user's folder."""

import json
import os
import re
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from hive.bundle.client_python import ClientPython, ask
from hive.system.paths import path_of_url

_OWN_DISTRIBUTION = "hive_farm"
_SCRIPT_GROUPS = ("[console_scripts]", "[gui_scripts]")

# Each build tool writes a finder of its own, so the finders are asked. Nothing is imported.
_LOCATE = """
answer = {}
for wanted in names:
    name, path = "", None
    for part in wanted.split("."):
        name, spec, folders = (name + "." + part).lstrip("."), None, []
        for finder in sys.meta_path:
            try:
                spec = finder.find_spec(name, path)
                folders = list(spec.submodule_search_locations or ()) if spec else []
            except (AttributeError, KeyError):  # an old finder, or one that needs the parent loaded
                continue
            if spec:
                break
        path = folders
        if spec and spec.has_location:
            answer[name] = [spec.origin, *folders]
            break
"""


class EditableInstall(NamedTuple):
    """One such package."""

    name: str
    """As `normalised` gives it."""
    metadata: str
    """Its `.dist-info` folder."""
    source: str
    """The folder that it was installed from."""

    def has_finder(self) -> bool:
        """Whether it needs code to find its modules, and not only a folder on sys.path."""
        return bool(re.search(r"^[^/,]+\.py,", _text(f"{self.metadata}/RECORD"), re.MULTILINE))


def editable_installs(client: ClientPython) -> list[EditableInstall]:
    found = []
    for site in client.site_folders:
        for entry in sorted(os.listdir(site)):
            if not entry.endswith(".dist-info"):
                continue
            with suppress(ValueError):
                match json.loads(_text(f"{site}/{entry}/direct_url.json") or "null"):
                    case {"dir_info": {"editable": True}, "url": str(url)}:
                        source = os.path.realpath(path_of_url(url))
                        found.append(EditableInstall(normalised(entry), str(site / entry), source))
    return [install for install in found if install.name != _OWN_DISTRIBUTION]


def locate(client: ClientPython, names: Collection[str]) -> dict[str, list[str]]:
    """For the first module or regular package in each dotted name: its file, then its folders."""
    code = f"names = {sorted(names)!a}\n{_LOCATE}"
    if str(client.executable) != sys.executable:
        return dict(ask(client.executable, code))
    variables: dict[str, Any] = {"sys": sys}
    exec(code, variables)
    return dict(variables["answer"])


def normalised(name: str) -> str:
    """A distribution's name, from itself or from that of its metadata's folder."""
    if name.endswith((".dist-info", ".egg-info")):
        name = name.rpartition(".")[0].partition("-")[0]
    return re.sub(r"[-_.]+", "_", name).lower()


def top_level_names(metadata: str) -> set[str]:
    """The names that the distribution is imported by, as far as its metadata tells."""
    files = re.findall(r"^(\w+)(?:/|\.py,)", _text(f"{metadata}/RECORD"), re.MULTILINE)
    own = normalised(os.path.basename(metadata))
    return {own, *files, *_text(f"{metadata}/top_level.txt").split()}


def entry_points(metadata: str) -> tuple[dict[str, str], list[str]]:
    """Its console scripts, as `module:function` by name, and the modules of all entry points."""
    scripts, modules, group = {}, [], ""
    for line in map(str.strip, _text(f"{metadata}/entry_points.txt").splitlines()):
        if line.startswith("["):
            group = line
        elif found := re.match(r"([^=#;/]+?)\s*=\s*([\w.]+)\s*(?::\s*([\w.]+))?", line):
            modules.append(found[2])
            if group in _SCRIPT_GROUPS and found[3]:
                scripts[found[1]] = f"{found[2]}:{found[3]}"
    return scripts, modules


def _text(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return ""
