"""Files that only this user can read."""

import sys

if sys.platform == "win32":
    from .windows.private_files import create_private, secret_as_path
else:
    from .posix.private_files import create_private, secret_as_path

__all__ = ["create_private", "secret_as_path"]
