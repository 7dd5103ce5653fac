"""The signals by which a person or a supervisor ends a command or a node.

They are SIGINT for Ctrl-C, SIGTERM, and HANGUP for a terminal that has closed. On Windows, once
`hear_console` has been called, Ctrl-Break arrives as SIGTERM and a closed window as HANGUP.
"""

import signal
import sys

if sys.platform == "win32":
    from .windows.signals import HANGUP, hear_console
else:
    HANGUP = signal.SIGHUP

    def hear_console() -> None:
        pass


def stop_signals() -> list[int]:
    """SIGTERM, and HANGUP unless it is ignored, as it is under nohup. The caller handles them."""
    hear_console()
    ignored = signal.getsignal(HANGUP) is signal.SIG_IGN
    return [signal.SIGTERM] if ignored else [signal.SIGTERM, HANGUP]


__all__ = ["HANGUP", "stop_signals"]
