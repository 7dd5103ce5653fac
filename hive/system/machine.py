"""Facts about this machine that each system keeps in a place of its own."""

import os
import sys
from contextlib import suppress
from functools import cache

PIP_FILE = "pip.ini" if sys.platform == "win32" else "pip.conf"


@cache
def boot_id() -> str:
    """Changes when the machine restarts."""
    if sys.platform == "linux":
        with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as file:
            return file.read().strip()
    import psutil

    return str(int(psutil.boot_time()) // 10)  # processes may differ about it by a second


def libc() -> str:
    """The version of the C library, if that is glibc."""
    if sys.platform == "linux":
        with suppress(ValueError, OSError):
            return (os.confstr("CS_GNU_LIBC_VERSION") or "").rpartition(" ")[2]
    return ""


def settings_folders() -> list[str]:
    """Where pip and uv look on Windows, the user's own last. Empty where they follow XDG."""
    names = ("PROGRAMDATA", "APPDATA") if sys.platform == "win32" else ()
    return [os.environ[name] for name in names if name in os.environ]
