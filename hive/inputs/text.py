"""Turns bytes into numbered lines of text, whatever the encoding and the line ending."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from hive.errors import InputError
from hive.inputs.code_pages import UnmarkedDecoder
from hive.inputs.items import ByteSource
from hive.limits import MIB

MAX_LINE = 16 * MIB
"""Bounds the memory taken by a file that has no line breaks."""
Line = tuple[int, str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
ZIP_MAGIC = b"PK\x03\x04"
_NOT_TEXT = {
    ZIP_MAGIC: "a spreadsheet or a zip file. Read an .xlsx with --csv, or unzip it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file. Save it as CSV, or as a plain .xlsx",
    b"\x1f\x8b": "gzipped twice. Pipe it through `gunzip -c`, and give - as the file",
    b"PAR1\x15": "a Parquet file. Export the table as CSV",
    b"BZh91AY&SY": "compressed. Pipe it through `bzip2 -dc`, and give - as the file",
    b"\x28\xb5\x2f\xfd": "compressed. Pipe it through `zstd -dc`, and give - as the file",
    b"\xfd7zXZ": "compressed. Pipe it through `xz -dc`, and give - as the file",
    b"{\\rtf": "rich text. Save it as plain text",
    b"%PDF-": "a PDF. Export the data as plain text",
}
_UNDECODABLE = "\udfff"
"""Takes the place of bytes that do not decode, so that the error can wait for its line number."""

codecs.register_error("hive.mark", lambda error: (_UNDECODABLE, getattr(error, "end", 0)))


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8").decode(encoding or "utf-8", "hive.mark")
    except (LookupError, ValueError):
        raise InputError(
            f"There is no text encoding called {encoding!r}. Try utf-8, cp1252 or shift_jis."
        ) from None


def numbered_lines(
    source: ByteSource, encoding: str | None, cut_at_commas: bool = False
) -> Iterator[Line]:
    """Every line without its ending, as soon as it has arrived.

    With `cut_at_commas`, a long line comes in pieces with one number, each cut before a comma.
    """
    head = read_head(source.chunks)
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{source.name} is {what}.")
    encoding = _encoding(source, head, encoding)
    unmarked = None if encoding else UnmarkedDecoder(source, head)
    # Latin-1 keeps each byte as it is, until a line that is not ASCII shows what the bytes mean.
    decoder = codecs.getincrementaldecoder(encoding or "latin-1")("hive.mark")
    texts = _decoded(decoder, chain([head], source.chunks))
    for number, line in _split(source, texts, cut_at_commas):
        if "\0" in line:
            raise source.error(
                number,
                "this is not text, for it has a NUL byte. If the file is UTF-16, say so "
                "with --encoding utf-16-le or utf-16-be. If it comes from `find -print0`, "
                "use -print.",
            )
        if not line.isascii():
            if unmarked:
                line = unmarked.decode(number, line.encode("latin-1"))
            elif _UNDECODABLE in line:
                raise source.error(
                    number,
                    f"this is not valid {encoding}. Repair the line, or name the file's real "
                    "encoding with --encoding.",
                )
            line = line.lstrip("\ufeff")  # files that were joined have a mark at each seam
        if line != "\x1a":  # DOS programs end a file with it
            yield number, line


def read_head(chunks: Iterator[bytes]) -> bytes:
    """Enough to tell the encoding, without waiting for more than the first line."""
    head = b""
    while len(head) < 4 and (b"\n" not in head or b"\0" in head) and (chunk := next(chunks, b"")):
        head += chunk
    return head


def _encoding(source: ByteSource, head: bytes, chosen: str | None) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    name = chosen and codecs.lookup(chosen).name
    if marked:
        if name and not name.startswith(marked[:6].rstrip("-")):
            source.notice(1, f"read as {marked}, not {chosen}, as its byte-order mark says.")
        return marked
    wide = _wide_encoding(head)
    if name in ("utf-16", "utf-32"):
        return wide if wide and wide.startswith(name) else f"{name}-le"
    if wide and not name:
        source.notice(1, f"read as {wide}, going by its zero bytes. --encoding overrides that.")
    return name or wide


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, which shows in the zero bytes of its ASCII characters."""
    if b"\0" not in head:
        return None
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = codecs.getincrementaldecoder(name)("replace").decode(head[:4096])
        plain = len(re.findall(r"[\t\r\n -~]", text))
        if plain * 2 > len(text) and not re.search(r"[\0-\x08\ufffd]", text):
            return name
    return None


def _decoded(decoder: codecs.IncrementalDecoder, chunks: Iterator[bytes]) -> Iterator[str]:
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", final=True)


def _split(source: ByteSource, texts: Iterator[str], cut_at_commas: bool) -> Iterator[Line]:
    number, unfinished, after_return = 0, "", False
    for text in filter(None, texts):
        fresh = text.removeprefix("\n") if after_return else text
        after_return = text.endswith("\r")
        lines = fresh.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        lines[0] = unfinished + lines[0]
        if len(lines[0]) > MAX_LINE:
            raise source.error(
                number + 1,
                f"the line is longer than {MAX_LINE // MIB} MiB. "
                "Put items this large in files of their own, and use --files.",
            )
        unfinished = lines.pop()
        yield from enumerate(lines, number + 1)
        number += len(lines)
        if cut_at_commas and (cut := unfinished.rfind(",")) > 0:
            yield number + 1, unfinished[:cut]
            unfinished = unfinished[cut:]
    if unfinished:
        yield number + 1, unfinished
