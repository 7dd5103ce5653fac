"""Typed values to bytes and back, and bytes to frames.

The bytes are MessagePack, checked against the declared types. msgspec does both in one pass, but
refuses text with lone surrogates, as in a file name that is not UTF-8. That goes through msgpack.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, Protocol, TypeVar, cast

import msgpack
import msgspec

from hive import limits
from hive.errors import HiveError, ProtocolError
from hive.wire.messages import Message
from hive.wire.tasks import Structure

PROTOCOL_VERSION = 2
_PREFIX = 4
"""Bytes of the length in front of each frame."""
_IDS_PER_BATCH = 512
"""Even the ids of the deepest subtasks, at 16 kB each, then fit a frame."""

T = TypeVar("T")


_encode = msgspec.msgpack.Encoder().encode


def pack(value: object) -> bytes:
    try:
        return _encode(value)
    except UnicodeEncodeError:
        plain = msgspec.to_builtins(value, builtin_types=(bytes,))
        packed: bytes = msgpack.packb(plain, unicode_errors="surrogatepass")
        return packed


def unpack(data: bytes | bytearray, kind: type[T] | Any) -> T:
    value: T
    try:
        try:
            value = _decoder(cast(Any, kind)).decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError):  # which, depends on msgspec's version
            plain = msgpack.unpackb(data, unicode_errors="surrogatepass")
            value = msgspec.convert(plain, kind, builtin_types=(bytes,))
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise ProtocolError(f"unreadable message: {error}") from None
    return value


@cache
def _decoder(kind: Any) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(kind)


class _Envelope(Structure, frozen=True):
    """Wraps a message for speed: a class is quick to look up, and a long union is not."""

    message: Message


def unpack_message(data: bytes | bytearray) -> Message:
    envelope: _Envelope = unpack(b"\x91" + data, _Envelope)  # 0x91 opens an array of one
    return envelope.message


def frame(value: object) -> bytes:
    payload = pack(value)
    if len(payload) > limits.FRAME_BYTES:
        raise HiveError(f"a {type(value).__name__} of {len(payload)} bytes is too large to send")
    return len(payload).to_bytes(_PREFIX) + payload


class FrameReader:
    """Cuts a byte stream into payloads, and refuses an oversized one on sight of its length."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self) -> bytearray | None:
        if len(self._buffer) < _PREFIX:
            return None
        size = int.from_bytes(self._buffer[:_PREFIX])
        if size > limits.FRAME_BYTES:
            raise ProtocolError(f"a frame of {size} bytes is over the {limits.FRAME_BYTES} allowed")
        if len(self._buffer) < _PREFIX + size:
            return None
        payload = self._buffer[_PREFIX : _PREFIX + size]
        del self._buffer[: _PREFIX + size]
        return payload


class Weighed(Protocol):
    """A value that knows its weight: roughly its size on the wire, in bytes."""

    @property
    def weight(self) -> int: ...


W = TypeVar("W", bound=Weighed)


def batches(values: Iterable[W]) -> Iterator[tuple[W, ...]]:
    """Groups values so that each group fits a frame with room to spare."""
    batch: list[W] = []
    weight = 0
    for value in values:
        batch.append(value)
        weight += value.weight
        if weight >= limits.BATCH_BYTES or len(batch) >= limits.BATCH_TASKS:
            yield tuple(batch)
            batch, weight = [], 0
    if batch:
        yield tuple(batch)


def id_batches(ids: Sequence[bytes]) -> Iterator[tuple[bytes, ...]]:
    """Groups task ids so that each group fits a frame."""
    for start in range(0, len(ids), _IDS_PER_BATCH):
        yield tuple(ids[start : start + _IDS_PER_BATCH])
