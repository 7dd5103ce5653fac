"""Raises the limit on open files, which can be as low as 256 by default."""

import resource
from contextlib import suppress

_MACOS_MAXIMUM = 10_240
"""macOS may refuse more than this, even when it reports no hard limit."""


def allow_descriptors(wanted: int) -> None:
    """Raises this process's limit as near to `wanted` as it may go. It never lowers it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    for limit in (wanted, min(wanted, _MACOS_MAXIMUM)):
        if 0 <= soft < limit:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
                return
