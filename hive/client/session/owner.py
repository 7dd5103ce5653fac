"""Names the user who submits a job."""

import getpass
import socket

NAME_CHARACTERS = 64
"""Of a user or a host. An owner is named in every message that describes one of their jobs."""


def this_owner() -> str:
    """`user@host`. Nothing checks it: whoever has the hive's key is trusted."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):  # as in a container, whose user has no name
        user = "unknown"
    host = socket.gethostname().partition(".")[0]
    owner = f"{user[:NAME_CHARACTERS]}@{host[:NAME_CHARACTERS]}"
    return owner.encode(errors="replace").decode()
