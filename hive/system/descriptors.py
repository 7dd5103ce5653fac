"""Raises the limit on open files, which can be as low as 256 by default."""

import sys

if sys.platform == "win32":

    def allow_descriptors(wanted: int) -> None:
        """Windows allows 8,192 open files, has no setting for that, and counts no sockets."""

else:
    from .posix.descriptors import allow_descriptors

__all__ = ["allow_descriptors"]
