"""`peak_memory` for macOS, where only a peak above all earlier ones can be told."""

import sys
from typing import TYPE_CHECKING

from ..posix import resource_peaks

assert sys.platform != "win32" or not TYPE_CHECKING


def take_peak() -> tuple[int, int]:
    peak, highest = resource_peaks.own_peak()
    return max(peak, resource_peaks.children_peak()), highest
