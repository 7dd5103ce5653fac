"""The datagrams of discovery, the only input that a node parses before the key is proved."""

import hmac
import re
import struct
from typing import NamedTuple

from hive.wire import codec
from hive.wire.tasks import Address

NONCE_BYTES = 16
_MAGIC = b"HIVE"
_PROBE, _ANSWER, _REBUFF = 1, 2, 3
_HEADER = struct.Struct(f"!4sBH{NONCE_BYTES}s")
_PLACE = struct.Struct("!H255s")
_TAG_BYTES = 16
_HOST = re.compile(rb"[!-~]{0,255}")
SIZE = _HEADER.size + _PLACE.size + _TAG_BYTES
"""Of probes and answers alike: a probe is padded, so that no answer amplifies it."""


class Probe(NamedTuple):
    """Asks where an overlord is. It is `authentic` if it was signed with our key."""

    nonce: bytes
    authentic: bool
    version: int


class Answer(NamedTuple):
    """Names an overlord, in reply to the probe with this nonce."""

    nonce: bytes
    version: int
    address: Address


class Rebuff(NamedTuple):
    """Says "not your hive". Anyone could have sent it, so it is only ever a hint for people."""

    nonce: bytes


def probe(secret: bytes, nonce: bytes) -> bytes:
    return _signed(secret, _header(_PROBE, nonce) + bytes(_PLACE.size))


def answer(secret: bytes, nonce: bytes, address: Address) -> bytes | None:
    """None for a host that no machine could have as its name."""
    try:
        host = address.host.encode() if address.host.isascii() else address.host.encode("idna")
    except UnicodeError:
        return None
    if not _HOST.fullmatch(host):
        return None
    return _signed(secret, _header(_ANSWER, nonce) + _PLACE.pack(address.port, host))


def rebuff(nonce: bytes) -> bytes:
    return _header(_REBUFF, nonce)


def parse(secret: bytes, data: bytes) -> Probe | Answer | Rebuff | None:
    if len(data) not in (_HEADER.size, SIZE) or not data.startswith(_MAGIC):
        return None
    _, kind, version, nonce = _HEADER.unpack_from(data)
    if len(data) == _HEADER.size:
        return Rebuff(nonce) if kind == _REBUFF else None
    authentic = hmac.compare_digest(data, _signed(secret, data[:-_TAG_BYTES]))
    if kind == _PROBE:
        return Probe(nonce, authentic, version)
    if kind == _ANSWER and authentic:
        port, padded = _PLACE.unpack_from(data, _HEADER.size)
        if _HOST.fullmatch(host := padded.rstrip(b"\0")):
            return Answer(nonce, version, Address(host.decode(), port))
    return None


def _header(kind: int, nonce: bytes) -> bytes:
    return _HEADER.pack(_MAGIC, kind, codec.PROTOCOL_VERSION, nonce)


def _signed(secret: bytes, content: bytes) -> bytes:
    return content + hmac.digest(secret, content, "sha256")[:_TAG_BYTES]
