"""Names an item by its content, so that it is found again wherever a later job has it."""

import hashlib
from pathlib import Path
from typing import Any

from hive.cli.commands.resume.written import WrittenFiles
from hive.wire.records import Item
from tasksupport._values import BlobFolder, load

ItemKey = int | bytes
"""A whole number is its own key, as it is in a range, whose items are never listed."""


class ItemKeys(BlobFolder):
    """Loads items without their blobs. A file is taken as it was before any job wrote to it."""

    def __init__(self, written: WrittenFiles) -> None:
        super().__init__("")
        self._written = written

    def of(self, item: Item) -> ItemKey:
        try:
            args = load(item.args, self)
        except FileNotFoundError:  # It is large, so its bytes have the digest of its content.
            return hashlib.sha256(item.args).digest()
        if len(args) == 1 and type(args[0]) is int and abs(args[0]) < 2**63:
            return args[0]
        return hashlib.sha256(ascii(args).encode()).digest()

    def to_read(self, digest: str) -> str:
        raise FileNotFoundError(digest)

    def place(self, name: str, digest: str) -> str:
        return f"{name}\0{self._written.original(Path(name), digest)}"

    def attach(self, item: object, *attachments: Any) -> object:
        """Leaves out folders, and files that jobs made, which a command may name as its output."""
        files = [
            (name, original, mode)
            for name, digest, mode in attachments[0]
            if (original := self._written.original(Path(name), digest))
        ]
        return (item, files) if files else item
