"""The environment that uv runs in. uv ignores pip's settings, so they are translated for it."""

import configparser
import locale
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hive.errors import InputError
from hive.packages import sources
from hive.system.machine import PIP_FILE, settings_folders

_INDEX_VARIABLES = ("UV_DEFAULT_INDEX", "UV_INDEX_URL")
_FURTHER_VARIABLES = ("UV_INDEX", "UV_EXTRA_INDEX_URL", "UV_FIND_LINKS")
_PROXY_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY")
_CERTIFICATE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
"""pip reads these when it has no `cert` of its own."""


def uv_environment(job: Mapping[str, Any] | None = None) -> dict[str, str]:
    """`job` is a job's `[tool.uv]` table. A variable would outrank the indexes that it names."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("HIVE_")}
    pip = _pip_settings(Path(sys.prefix))
    for name, value in (_connection_from_pip(pip) | _indexes_from_pip(pip)).items():
        if value:
            env.setdefault(name, value)
    if not {"UV_NATIVE_TLS", "UV_SYSTEM_CERTS"} & env.keys():
        env["UV_NATIVE_TLS"] = env["UV_SYSTEM_CERTS"] = "true"  # the older name, and the newer
    job = job or {}
    outranked = ["UV_NO_SOURCES"] if "sources" in job else []
    if sources.further_indexes(dict(job)):
        outranked += [*_FURTHER_VARIABLES, "UV_INDEX_STRATEGY"]
    if "index-url" in job or any(index.get("default") for index in job.get("index", ())):
        outranked += _INDEX_VARIABLES
    if job.keys() & {"index", "index-url", "extra-index-url"}:
        outranked.append("UV_NO_INDEX")
    return {name: value for name, value in env.items() if name not in outranked}


def index_options(job: Mapping[str, Any] | None = None) -> list[str]:
    """The setting for which uv reads no variable."""
    no_index = uv_environment(job).get("UV_NO_INDEX", "").lower() in ("1", "true", "yes", "on")
    return ["--no-index"] if no_index else []


def configured_indexes(
    prefix: Path, project: Mapping[str, Any] | None = None
) -> tuple[bool, tuple[str, ...]]:
    """Whether pip or uv has been given a main index here, and where else they look.

    `prefix` is the folder of a Python environment, and `project` a `[tool.uv]` table.
    """
    pip, tables = _pip_settings(prefix), [dict(project or {}), *_uv_files()]
    main = [pip.get("index-url"), *map(os.environ.get, _INDEX_VARIABLES)]
    listed = [pip.get("extra-index-url"), pip.get("find-links")]
    listed += map(os.environ.get, _FURTHER_VARIABLES)
    further = [place for text in listed for place in re.split(r"[\s,]+", text or "") if place]
    further += [place for table in tables for place in sources.further_indexes(table)]
    places = {_as_compared(place) for place in further if sources.PUBLIC_INDEX not in place}
    own_main = any(place and sources.PUBLIC_INDEX not in place for place in main)
    return own_main, tuple(sorted(places))


def _as_compared(place: str) -> str:
    """Without the name that uv allows in front, a password, or a slash at the end."""
    place = re.sub(r"(?<=://)[^/]*@", "", re.sub(r"^[\w-]+=", "", place))
    return (place if "://" in place else Path(place).resolve().as_uri()).rstrip("/")


def _connection_from_pip(pip: Mapping[str, str]) -> dict[str, str]:
    bundles = filter(None, (pip.get("cert"), *map(os.environ.get, _CERTIFICATE_VARIABLES)))
    cert = os.path.expanduser(next(bundles, ""))
    settings = {
        "SSL_CERT_DIR" if os.path.isdir(cert) else "SSL_CERT_FILE": cert,
        "SSL_CLIENT_CERT": os.path.expanduser(pip.get("client-cert", "")),
        "UV_INSECURE_HOST": " ".join(pip.get("trusted-host", "").split()),
    }
    if proxy := pip.get("proxy"):
        url = proxy if "://" in proxy else f"http://{proxy}"
        chosen = {name.upper() for name, value in os.environ.items() if value}
        settings |= {name: url for name in _PROXY_VARIABLES if not {name, "ALL_PROXY"} & chosen}
    return settings


def _indexes_from_pip(pip: Mapping[str, str]) -> dict[str, str]:
    """uv's own choice of index wins, wherever it keeps it."""
    in_files = any({"index", "index-url", "no-index"} & table.keys() for table in _uv_files())
    if in_files or any(name in os.environ for name in _INDEX_VARIABLES):
        return {}
    links = [x if "://" in x else os.path.abspath(x) for x in pip.get("find-links", "").split()]
    return {
        "UV_DEFAULT_INDEX": pip.get("index-url", ""),
        "UV_EXTRA_INDEX_URL": " ".join(pip.get("extra-index-url", "").split()),
        # pip looks past an extra index that has the package in no usable version; uv would stop.
        "UV_INDEX_STRATEGY": "unsafe-first-match" if pip.get("extra-index-url") else "",
        # pip skips a folder of wheels that is missing, whereas uv would fail.
        "UV_FIND_LINKS": ",".join(x for x in links if "://" in x or os.path.exists(x)),
        "UV_NO_INDEX": pip.get("no-index", ""),
    }


def _config_folders() -> list[Path]:
    """From the least to the most specific."""
    if folders := settings_folders():
        return list(map(Path, folders))
    shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)
    own = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return [*map(Path, shared), Path(own)]


def _uv_files() -> list[sources.Settings]:
    files = [folder / "uv" / "uv.toml" for folder in (Path("/etc"), *_config_folders())]
    tables = []
    for file in filter(os.path.isfile, (*files, Path(os.environ.get("UV_CONFIG_FILE", "")))):
        import tomllib

        with suppress(OSError, ValueError, InputError):  # uv reports that, if it is ever run
            table = tomllib.loads(file.read_text("utf-8"))
            tables.append(sources.read_settings({"uv": table}, file))
    return tables


def _pip_settings(prefix: Path) -> dict[str, str]:
    *shared, own = (folder / "pip" / PIP_FILE for folder in _config_folders())
    homes = ["~/.pip/pip.conf", "~/pip/pip.ini", "~/Library/Application Support/pip/pip.conf"]
    shared.append(Path("/Library/Application Support/pip/pip.conf"))
    chosen = os.environ.get("PIP_CONFIG_FILE", "")
    files = [*shared, Path("/etc/pip.conf"), *(Path(os.path.expanduser(x)) for x in homes), own]
    files += [prefix / PIP_FILE, Path(chosen)]
    parser = configparser.RawConfigParser(strict=False)
    for file in files if chosen != os.devnull else ():
        with suppress(OSError, configparser.Error):  # pip cannot use such a file either
            parser.read_file(_decoded(file.read_bytes()).splitlines())
    pairs = [pair for s in ("global", "install") if s in parser for pair in parser.items(s)]
    pairs += [(name[4:], value) for name, value in os.environ.items() if name.startswith("PIP_")]
    return {name.lower().replace("_", "-"): value for name, value in pairs}


def _decoded(content: bytes) -> str:
    """pip reads its settings in the locale's encoding, which on Windows is a code page."""
    try:
        return content.decode("utf-16" if content[:2] == b"\xff\xfe" else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode(locale.getencoding(), "replace")
