"""Where Hive keeps things, and how this machine reaches the others."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hive.errors import InputError
from hive.wire.tasks import Address

OVERLORD_PORT = 7420
DISCOVERY_PORT = 7419
DEAD_AFTER = 5.0
"""Seconds of silence after which a node counts as lost: longer than a busy machine pauses."""


@dataclass(frozen=True)
class Folders:
    """Where the key, the overlords' jobs and everything disposable are kept."""

    config: Path
    data: Path
    cache: Path


def folders() -> Folders:
    if home := os.environ.get("HIVE_HOME"):
        root = Path(home).expanduser().absolute()
        return Folders(root, root / "data", root / "cache")
    import platformdirs  # slow to import, and not needed with HIVE_HOME

    places = platformdirs.PlatformDirs("hive-farm", appauthor=False)
    return Folders(places.user_config_path, places.user_data_path, places.user_cache_path)


def write_cached(file: Path, content: bytes, most: int) -> None:
    """Writes the whole file or nothing, and leaves only the `most` newest in its folder.

    It is for what can be worked out again, so a failure costs only time and is not reported.
    """
    draft = file.with_suffix(f".{os.urandom(8).hex()}")
    with suppress(OSError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
        for old in sorted(file.parent.iterdir(), key=os.path.getmtime)[:-most]:
            old.unlink()


@dataclass(frozen=True)
class Network:
    """How a node finds and reaches the others."""

    connect: tuple[Address, ...] = ()
    """Overlords to dial. When there are any, nothing is broadcast."""
    bind: str | None = None
    discovery_port: int = DISCOVERY_PORT
    dead_after: float = DEAD_AFTER


def network(
    connect: str | None = None,
    bind: str | None = None,
    discovery_port: int | None = None,
    dead_after: float | None = None,
) -> Network:
    """Takes each setting from its argument, or else the environment, or else the default."""
    connect = connect or os.environ.get("HIVE_CONNECT") or ""
    if discovery_port is None:
        discovery_port = int(_number("HIVE_DISCOVERY_PORT", int, DISCOVERY_PORT))
    if dead_after is None:
        dead_after = _number("HIVE_DEAD_AFTER", float, DEAD_AFTER)
    if not 0 < discovery_port < 65536:
        raise InputError(f"the discovery port must be from 1 to 65535, not {discovery_port}")
    if not (math.isfinite(dead_after) and dead_after >= 0.2):
        raise InputError(f"--dead-after must be at least 0.2 seconds, not {dead_after}")
    addresses = tuple(parse_address(part) for part in connect.split(",") if part.strip())
    bind = bind or os.environ.get("HIVE_BIND") or None
    return Network(addresses, None if bind == "0.0.0.0" else bind, discovery_port, dead_after)


def parse_address(text: str) -> Address:
    host, colon, port = text.strip().rpartition(":")
    if not colon:
        host, port = port, str(OVERLORD_PORT)
    plain = host and not any(c in host for c in "/ ")
    if not (plain and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"{text!r} is not an address: write HOST:PORT, as in lab1:{OVERLORD_PORT}")
    return Address(host.strip("[]"), int(port))


def _number(variable: str, kind: type[int] | type[float], default: float) -> float:
    text = os.environ.get(variable)
    try:
        return kind(text) if text else default
    except ValueError:
        raise InputError(f"{variable} must be a number, not {text!r}") from None
