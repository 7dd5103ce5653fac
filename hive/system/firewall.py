"""What to tell a user whose own system keeps Hive off the network."""

import errno
import sys

_WSAEACCES = 10013


def why_denied(error: OSError) -> str:
    """For an error in reaching another machine. Empty unless this system may be the cause."""
    if sys.platform == "darwin" and error.errno == errno.EHOSTUNREACH:
        return (
            "macOS may be denying the Local Network permission: in System Settings > Privacy & "
            "Security > Local Network, turn on the program that starts Hive (your terminal or "
            "editor, or Python for a service), and restart that program"
        )
    if sys.platform == "win32" and _WSAEACCES in (error.errno, error.winerror):
        return "Windows Firewall, a virus scanner or a VPN on this machine forbids the connection"
    return ""


def firewall_note() -> str:
    """Empty where no firewall is on by default."""
    if sys.platform == "win32":
        # An environment's python.exe only starts the real one, which is what the firewall sees.
        python = getattr(sys, "_base_executable", sys.executable)
        return (
            "Windows Firewall keeps others from reaching a node here until it allows Python. As "
            "an administrator, run: netsh advfirewall firewall add rule name=Hive dir=in "
            f'action=allow profile="private,domain" program="{python}". The network must not be '
            "marked as public, and a rule that blocks Python outranks this one"
        )
    return ""
