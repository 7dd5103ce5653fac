"""Unpacks an input that is gzipped, which its first bytes tell, whatever its name."""

import zlib
from collections.abc import Iterator
from itertools import chain

from hive.errors import InputError
from hive.limits import KIB

_MAGIC = b"\x1f\x8b"
_GZIP_FORMAT = zlib.MAX_WBITS | 16
_CHUNK_BYTES = 64 * KIB


def gunzipped(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Other bytes pass unchanged. Unlike the gzip module, it never waits to fill a buffer."""
    head = next(chunks, b"")
    if head == _MAGIC[:1]:
        head += next(chunks, b"")
    whole = filter(None, chain([head], chunks))
    try:
        yield from _inflate(whole) if head.startswith(_MAGIC) else whole
    except zlib.error as error:
        raise InputError(
            f"{name} is gzipped, but damaged ({error}). Copy or compress it again."
        ) from None


def _inflate(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A file may be several gzipped parts in a row, as bgzip and `cat a.gz b.gz` write them."""
    part = zlib.decompressobj(_GZIP_FORMAT)
    for packed in chunks:
        data = b""
        while packed or len(data) == _CHUNK_BYTES:
            if part.eof:
                if not (packed := packed.lstrip(b"\0")):  # padding
                    break
                part = zlib.decompressobj(_GZIP_FORMAT)
            if data := part.decompress(packed, _CHUNK_BYTES):
                yield data
            packed = part.unused_data if part.eof else part.unconsumed_tail
    if not part.eof:
        raise zlib.error("it is cut short")
