"""A process's own memory on Windows."""

import psutil


def memory_of(process: psutil.Process) -> int:
    """The working set includes mapped files, and the commit charge what was never touched."""
    memory = process.memory_info()
    return min(memory.rss, memory.vms or memory.rss)
