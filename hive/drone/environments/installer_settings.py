"""The environment that uv runs in. uv ignores pip's settings, so they are translated for it."""

import configparser
import os
import sys
from contextlib import suppress
from pathlib import Path

_INDEX_VARIABLES = ("UV_DEFAULT_INDEX", "UV_INDEX_URL")


def uv_environment() -> dict[str, str]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("HIVE_")}
    for name, value in _from_pip().items():
        if value:
            env.setdefault(name, value)
    if not {"UV_NATIVE_TLS", "UV_SYSTEM_CERTS"} & env.keys():
        env["UV_NATIVE_TLS"] = env["UV_SYSTEM_CERTS"] = "true"  # the older name, and the newer
    return env


def index_options() -> list[str]:
    """The setting for which uv reads no variable."""
    no_index = uv_environment().get("UV_NO_INDEX", "").lower() in ("1", "true", "yes", "on")
    return ["--no-index"] if no_index else []


def _from_pip() -> dict[str, str]:
    """uv's own choice of index wins, wherever it keeps it."""
    pip = _pip_settings()
    settings = {"SSL_CERT_FILE": pip.get("cert", "")}
    if any(name in os.environ for name in _INDEX_VARIABLES) or _uv_file_names_an_index():
        return settings
    links = [x if "://" in x else os.path.abspath(x) for x in pip.get("find-links", "").split()]
    return settings | {
        "UV_DEFAULT_INDEX": pip.get("index-url", ""),
        "UV_EXTRA_INDEX_URL": " ".join(pip.get("extra-index-url", "").split()),
        # pip looks past an extra index that has the package in no usable version; uv would stop.
        "UV_INDEX_STRATEGY": "unsafe-first-match" if pip.get("extra-index-url") else "",
        # pip skips a folder of wheels that is missing, whereas uv would fail.
        "UV_FIND_LINKS": ",".join(x for x in links if "://" in x or os.path.exists(x)),
        "UV_INSECURE_HOST": " ".join(pip.get("trusted-host", "").split()),
        "UV_NO_INDEX": pip.get("no-index", ""),
    }


def _config_folders() -> list[Path]:
    """From the least to the most specific."""
    shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)
    own = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return [*map(Path, shared), Path(own)]


def _uv_file_names_an_index() -> bool:
    import tomllib

    files = [folder / "uv" / "uv.toml" for folder in (Path("/etc"), *_config_folders())]
    for file in (*files, Path(os.environ.get("UV_CONFIG_FILE", ""))):
        with suppress(OSError, ValueError):
            table = tomllib.loads(file.read_text("utf-8"))
            if {"index", "index-url", "no-index"} & {*table, *table.get("pip", ())}:
                return True
    return False


def _pip_settings() -> dict[str, str]:
    *shared, own = (folder / "pip" / "pip.conf" for folder in _config_folders())
    homes = ["~/.pip/pip.conf", "~/Library/Application Support/pip/pip.conf"]
    chosen = os.environ.get("PIP_CONFIG_FILE", "")
    files = [*shared, Path("/etc/pip.conf"), *(Path(os.path.expanduser(x)) for x in homes), own]
    files += [Path(sys.prefix, "pip.conf"), Path(chosen)]
    parser = configparser.RawConfigParser(strict=False)
    for file in files if chosen != os.devnull else ():
        with suppress(configparser.Error, ValueError):
            parser.read(file, "utf-8")
    pairs = [pair for s in ("global", "install") if s in parser for pair in parser.items(s)]
    pairs += [(name[4:], value) for name, value in os.environ.items() if name.startswith("PIP_")]
    return {name.lower().replace("_", "-"): value for name, value in pairs}
