"""Reads the small text files of /proc and /sys, quickly enough to do so many times a second."""

import os

_CHUNK_BYTES = 16 * 1024


def read_file(path: str) -> bytes:
    fd = os.open(path, os.O_RDONLY)
    try:
        text = b""
        while chunk := os.read(fd, _CHUNK_BYTES):
            text += chunk
        return text
    finally:
        os.close(fd)


def number_after(text: bytes, name: bytes) -> int:
    """The number that follows `name` at the start of a line, or 0 if no line has it."""
    text = b"\n" + text
    for separator in (b" ", b":"):
        if (start := text.find(b"\n" + name + separator)) >= 0:
            return int(text[start + len(name) + 2 :].split(None, 1)[0])
    return 0


def bytes_in(text: bytes, *names: bytes) -> int:
    """The sum of the lines of these names, which are in KiB."""
    return 1024 * sum([number_after(text, name) for name in names])
