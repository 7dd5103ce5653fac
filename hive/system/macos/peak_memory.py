"""`peak_memory` for macOS, where only a peak above all earlier ones can be told."""

from ..posix.resource_peaks import children_peak, own_peak


def take_peak() -> tuple[int, int]:
    peak, highest = own_peak()
    return max(peak, children_peak()), highest
