"""Reading, renaming and deleting files that others may have open.

On Windows an open file cannot be renamed, replaced or deleted unless its opener allowed that, a
read-only file cannot be deleted, and a virus scanner opens every new file for a moment.
"""

import os
import sys

if sys.platform == "win32":
    from .windows import files as _files
else:
    from .posix import files as _files

BINARY = _files.BINARY
"""Add it to the flags of `os.open`, or Windows changes the line endings."""
OPEN_FILES_STAY = sys.platform == "win32"
"""Whether a file that `open` has opened cannot be deleted."""
CLOCK_TICK_NS = _files.CLOCK_TICK_NS
"""A little over the step by which files' times advance."""

changed_ns = _files.changed_ns
is_folder = _files.is_folder
link = _files.link
open_plain_file = _files.open_plain_file
open_shared = _files.open_shared
patiently = _files.patiently
read_at = _files.read_at
read_into = _files.read_into
remove_tree = _files.remove_tree
replace = _files.replace
set_mode = _files.set_mode
sync_folder = _files.sync_folder


def rename(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> None:
    """For a target that does not exist."""
    patiently(lambda: os.rename(source, target))


if sys.platform == "linux":
    from .linux.files import allocate, copy_within_kernel, start_writing
else:

    def allocate(descriptor: int, size: int) -> bool:
        return False

    def copy_within_kernel(source: int, target: int, most: int, offset: int) -> int | None:
        return None

    def start_writing(descriptor: int, offset: int, size: int) -> None:
        pass


__all__ = ["allocate", "copy_within_kernel", "start_writing"]
