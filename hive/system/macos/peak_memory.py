"""`peak_memory` for macOS, where only a peak above all earlier ones can be told."""

import sys
from typing import TYPE_CHECKING

from ..posix.resource_peaks import children_peak, own_peak

assert sys.platform != "win32" or not TYPE_CHECKING


def take_peak() -> tuple[int, int]:
    peak, highest = own_peak()
    return max(peak, children_peak()), highest
