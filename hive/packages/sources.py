"""Checks the `[tool.uv]` tables that say where packages come from, and keeps what a drone needs.

Dropping one would install whatever the public index has under that name.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hive.errors import InputError
from hive.packages.plan import canonical

INSTALL_IT_HERE = "Install it on this machine, and use --packages mine."
PUBLIC_INDEX = "://pypi.org/"
_KEPT = (
    "sources",
    "index",
    "index-url",
    "extra-index-url",
    "find-links",
    "no-index",
    "index-strategy",
    "exclude-newer",
    "prerelease",
    "resolution",
    "override-dependencies",
    "constraint-dependencies",
)
_TEXT_LISTS = ("extra-index-url", "find-links", "override-dependencies", "constraint-dependencies")
_REMOTE_SOURCES = {"git", "url", "index"}

Settings = dict[str, Any]
"""A `[tool.uv]` table."""


def read_settings(tool: object, file: Path) -> Settings:
    """From a `[tool]` table. Folders become URLs, since a drone starts somewhere else."""
    table = _table(_table(tool, "[tool]", file).get("uv", {}), "[tool.uv]", file)
    table = _table(table.get("pip", {}), "[tool.uv.pip]", file) | table
    settings = {key: table[key] for key in _KEPT if key in table}
    for key in _TEXT_LISTS:
        value = settings.get(key, [])
        if not isinstance(value, list) or not all(isinstance(each, str) for each in value):
            raise InputError(f"{file}: {key} in [tool.uv] must be a list of strings.")
    if not isinstance(settings.get("index", []), list):
        raise InputError(f"{file}: write [[tool.uv.index]] with two pairs of brackets.")
    for key in settings.keys() & {"extra-index-url", "find-links"}:
        settings[key] = [as_url(place, file) for place in settings[key]]
    if "index-url" in settings:
        settings["index-url"] = as_url(settings["index-url"], file)
    if "index" in settings:
        indexes = (_table(index, "each [[tool.uv.index]]", file) for index in settings["index"])
        settings["index"] = [index | {"url": as_url(index.get("url"), file)} for index in indexes]
    if "sources" in settings:
        sources = _table(settings["sources"], "[tool.uv.sources]", file)
        settings["sources"] = {
            canonical(name): [
                _table(each, f"the source of {name}", file)
                for each in (source if isinstance(source, list) else [source])
            ]
            for name, source in sources.items()
        }
    return settings


def for_packages(settings: Settings, names: Iterable[str], file: Path) -> Settings:
    """Keeps the sources of these packages only. Refuses one that no drone could use."""
    sources, kept = settings.get("sources", {}), {}
    indexes = [index.get("name") for index in settings.get("index", ())]
    for name in sorted(sources.keys() & set(names)):
        for source in sources[name]:
            if not _REMOTE_SOURCES & source.keys():
                raise InputError(
                    f"{file}: [tool.uv.sources] takes {name} from a path or a workspace, which "
                    f"drones do not have. {INSTALL_IT_HERE}"
                )
            if "index" in source and source["index"] not in indexes:
                raise InputError(
                    f"{file}: [tool.uv.sources] takes {name} from the index {source['index']!r}. "
                    "Add a [[tool.uv.index]] table with that name and its url."
                )
        # A source for an extra or a group applies only to those, which are not installed.
        if plain := [each for each in sources[name] if not {"extra", "group"} & each.keys()]:
            kept[name] = plain
    others = {key: value for key, value in settings.items() if key != "sources"}
    return others | {"sources": kept} if kept else others


def merged(first: Settings, second: Settings, file: Path) -> Settings:
    """`second` comes from `file`. One environment has to satisfy both."""
    both = dict(first)
    for key, value in second.items():
        old = both.setdefault(key, value)
        if isinstance(old, list) and isinstance(value, list):
            both[key] = old + [each for each in value if each not in old]
        elif isinstance(old, dict) and isinstance(value, dict):
            if clash := next((n for n in old.keys() & value.keys() if old[n] != value[n]), None):
                raise InputError(f"{file} gives {clash} another source than another script does.")
            both[key] = old | value
        elif old != value:
            raise InputError(f"{file} gives {key} another value than another script does.")
    return both


def further_indexes(settings: Settings) -> list[str]:
    """The places from which any package may come, besides the main index."""
    general = [index["url"] for index in settings.get("index", ()) if not index.get("explicit")]
    main = [settings["index-url"]] if "index-url" in settings else []
    return [*general, *main, *settings.get("extra-index-url", ()), *settings.get("find-links", ())]


def as_json(settings: Settings) -> str:
    return json.dumps(settings, sort_keys=True, default=str) if settings else ""


def as_url(place: object, file: Path) -> str:
    if not isinstance(place, str):
        raise InputError(f"{file}: an index needs a URL in quotes, not {place!r}.")
    return place if "://" in place else (file.parent / place).resolve().as_uri()


def _table(value: object, what: str, file: Path) -> Settings:
    if not isinstance(value, Mapping):
        raise InputError(f"{file}: {what} must be a table.")
    return dict(value)
