"""How this system writes paths, and which names it refuses. On the wire, paths are POSIX paths."""

import errno
import os
import sys

if sys.platform == "win32":
    from .windows import paths as _system
else:
    from .posix import paths as _system

HAS_BACKSLASHES = sys.platform == "win32"
USUALLY_IGNORES_CASE = sys.platform in ("win32", "darwin")

is_absolute = _system.is_absolute
is_within = _system.is_within
portable = _system.portable
portable_mode = _system.portable_mode
python_folders = _system.python_folders
why_too_long = _system.why_too_long


def why_forbidden(name: str) -> str:
    """Why no file here can have this name, which has no `/`. Empty if one can."""
    if sys.platform == "win32":
        return _system.why_forbidden(name)
    if sys.platform == "darwin" and name != name.encode(errors="replace").decode():
        return "macOS allows only names in UTF-8"
    return ""


def check_names(path: str) -> None:
    """Raises OSError if no file here can have this relative POSIX path."""
    for name in path.split("/"):
        if reason := why_forbidden(name):
            raise OSError(errno.EINVAL, f"{reason}. Rename it, or give --needs os=linux", path)


def split_drive(path: str) -> tuple[str, str]:
    """For a POSIX path that a Windows client may have begun with `C:/`. The rest keeps no slash."""
    has_drive = path[1:3] == ":/" and path[0].isalpha()
    return (path[:3], path[3:]) if has_drive else ("", path)


def path_of_url(url: str) -> str:
    """Of a `file:` URL. `urllib.request` can do this too, but is slow to import."""
    from urllib.parse import unquote, urlsplit

    parts = urlsplit(url)
    path = unquote(parts.path)
    if not HAS_BACKSLASHES:
        return path
    on_share = parts.netloc not in ("", "localhost")
    return f"//{parts.netloc}{path}" if on_share else path.removeprefix("/")


def folded(name: str) -> str:
    """The same for all the names that some disk takes for one: in any case, or Unicode form."""
    if name.isascii():
        return name.lower()
    import unicodedata

    return unicodedata.normalize("NFD", name.upper().casefold())


def decode_name(data: bytes) -> str:
    """As `os.fsdecode`, which on Windows fails for bytes that are not UTF-8."""
    try:
        return os.fsdecode(data)
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape")
