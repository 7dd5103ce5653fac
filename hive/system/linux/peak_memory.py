"""`peak_memory` for Linux, where a process can read its peak and then reset it."""

import os
import resource
import sys
from typing import TYPE_CHECKING

from ..posix import resource_peaks
from .kernel_files import bytes_in, read_file

assert sys.platform == "linux" or not TYPE_CHECKING

_RESET_PEAK = b"5"
_last_reading = [-1, 0]
"""The count of page faults at the last reading, and the bytes that the process then had."""


def take_peak() -> tuple[int, int]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    faults, kept = _last_reading
    if usage.ru_minflt + usage.ru_majflt == faults:
        # Memory grows only through faults, and this spares a quick task the reading of /proc.
        return max(kept, resource_peaks.children_peak()), kept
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
    kept = bytes_in(status, b"RssAnon", b"RssShmem")
    _last_reading[:] = usage.ru_minflt + usage.ru_majflt, kept
    return max(peak, resource_peaks.children_peak()), kept
