"""Puts blobs into a store, and damages them."""

import hashlib
import os


def put(store, data):
    """Stores the bytes as a transfer would, and returns their digest."""
    digest = hashlib.sha256(data).hexdigest()
    with store.draft(len(data)) as draft:
        draft.write(memoryview(data))
        draft.publish(digest)
    return digest


def overwrite(path, data):
    """Changes a file in place and puts its times back, so that only its time of change tells."""
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # the kernel's clock is coarse
        mode = path.stat().st_mode
        path.chmod(0o600)
        path.write_bytes(data)
        path.chmod(mode)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
