"""Lets a node on the same machine copy a blob's file, without sending or hashing it again."""

import json
import os
import stat
from io import FileIO
from typing import NamedTuple

from hive.blobs.store import BlobStore
from hive.system.files import open_plain_file
from tasksupport._blobs import Signature, signature

FRESH_SECONDS = 300.0
"""A copy is trusted for as long as a file that has just been hashed, so the hash must be recent."""


class Voucher(NamedTuple):
    """A node's statement that the file at a path was sound when it had a certain signature."""

    path: str
    signature: Signature

    @classmethod
    def of(cls, store: BlobStore, digest: str) -> "Voucher | None":
        """None unless the store has hashed that blob lately."""
        path = store.path(digest)
        try:
            seen = signature(path.stat())
        except OSError:
            return None
        if not store.checked.trusts(digest, seen, FRESH_SECONDS):
            return None
        return cls(os.path.abspath(path), seen)

    @classmethod
    def parse(cls, text: str) -> "Voucher | None":
        try:
            path, (inode, size, modified, changed) = json.loads(text)
        except (ValueError, TypeError):  # such as a path that was too long to send
            return None
        return cls(str(path), (inode, size, modified, changed))

    def text(self) -> str:
        return json.dumps(self)

    def open(self, digest: str) -> FileIO | None:
        """None if this process cannot read that file, or finds another at the path.

        Only a plain file with the blob's name will do, so that no asker can have others read.
        """
        if os.path.basename(self.path) != digest:
            return None
        try:
            file = FileIO(self.path, opener=open_plain_file)
        except (OSError, ValueError):
            return None
        if self.holds_for(file):
            return file
        file.close()
        return None

    def holds_for(self, file: FileIO) -> bool:
        status = os.fstat(file.fileno())
        return stat.S_ISREG(status.st_mode) and signature(status) == self.signature
