"""`peak_memory` for Linux, where a process can read its peak and then reset it."""

import os
import sys
from typing import TYPE_CHECKING

from ..posix import resource_peaks
from .kernel_files import bytes_in, read_file

assert sys.platform == "linux" or not TYPE_CHECKING

_RESET_PEAK = b"5"


def take_peak() -> tuple[int, int]:
    try:
        status = read_file("/proc/self/status")
        fd = os.open("/proc/self/clear_refs", os.O_WRONLY)
        try:
            os.write(fd, _RESET_PEAK)
        finally:
            os.close(fd)
    except OSError:  # Without a reset, the peak could be an earlier task's.
        return resource_peaks.children_peak(), 0
    peak = bytes_in(status, b"VmHWM") - bytes_in(status, b"RssFile")
    return max(peak, resource_peaks.children_peak()), bytes_in(status, b"RssAnon", b"RssShmem")
