"""Private files by their mode."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedWriter


def create_private(path: os.PathLike[str]) -> BufferedWriter:
    """Opens a new file that is private from its first moment. Raises FileExistsError."""
    return open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


@contextmanager
def secret_as_path(content: bytes) -> Iterator[str]:
    """A path from which a short secret can be read once. A pipe keeps it off the disk."""
    reading, writing = os.pipe()
    try:
        with open(writing, "wb") as pipe:
            pipe.write(content)
        yield f"/dev/fd/{reading}"
    finally:
        os.close(reading)
