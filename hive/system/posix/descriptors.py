"""The limit on open files, through `setrlimit`."""

import resource
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform != "win32" or not TYPE_CHECKING

_MACOS_MAXIMUM = 10_240
"""macOS may refuse more than this, even when it reports no hard limit."""


def allow_descriptors(wanted: int) -> None:
    """Raises this process's limit as near to `wanted` as it may go. It never lowers it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    while 0 <= soft < limit:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return
        # The setting `kern.maxfilesperproc` can put the real limit lower still.
        limit = _MACOS_MAXIMUM if limit > _MACOS_MAXIMUM else limit // 2
