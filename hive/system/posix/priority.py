"""Niceness, as Linux and macOS both have it."""

import os
import sys
from typing import TYPE_CHECKING

assert sys.platform != "win32" or not TYPE_CHECKING

NICEST = 19


def renice(leader: int, nice: int) -> None:
    """Covers all its threads. Under a drone that was started with more niceness, that stays."""
    if nice > os.getpriority(os.PRIO_PROCESS, leader):
        os.setpriority(os.PRIO_PGRP, leader, nice)
