"""Paths on Windows. `hive/system/posix/paths.py` says what each function is for."""

import ntpath
import os
import stat
import sys

_FORBIDDEN = '<>:"\\|?*'
_DEVICES = frozenset(
    {"CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"}
    | {kind + number for kind in ("COM", "LPT") for number in "123456789¹²³"}
)
_MAY_BE_PROGRAMS = frozenset(
    {"", ".awk", ".bash", ".bin", ".jl", ".js", ".lua", ".out", ".pl", ".py", ".r", ".rb", ".sh"}
)
"""Other files are not opened to find out, since opening is slow here."""
_LONGEST_FOLDER = 247
"""MAX_PATH, less room for a short name. Longer paths need a setting that is off by default."""


def is_absolute(path: str) -> bool:
    return path[:1] in ("/", "\\") or path[1:2] == ":"


def is_within(path: str, folder: str) -> bool:
    path, folder = path.lower(), folder.lower()
    return path == folder or path.startswith(folder.rstrip("\\") + "\\")


def portable(path: str) -> str:
    return path.replace("\\", "/")


def portable_mode(path: str, status: os.stat_result) -> int:
    """Windows has no execute bit, so a file's first bytes tell."""
    runs = stat.S_ISDIR(status.st_mode) or _starts_as_program(path)
    return (0o644 if status.st_mode & stat.S_IWUSR else 0o444) | (0o111 if runs else 0)


def _starts_as_program(path: str) -> bool:
    if ntpath.splitext(path)[1].lower() not in _MAY_BE_PROGRAMS:
        return False
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))
    except OSError:  # whoever reads it next reports that
        return False


def python_folders() -> tuple[str, ...]:
    top = sys.base_prefix
    is_embeddable = os.path.isfile(rf"{top}\python3{sys.version_info.minor}.zip")
    return os.path.dirname(os.__file__), top if is_embeddable else rf"{top}\DLLs"


def why_forbidden(name: str) -> str:
    for character in name:
        if character in _FORBIDDEN or character < " ":
            shown = character if character.isprintable() else ascii(character)[1:-1]
            return f"Windows allows no `{shown}` in a name"
    if name != name.encode(errors="replace").decode():
        return "Windows allows only names that are text"
    if name.endswith((".", " ")) and name not in (".", ".."):
        return "Windows allows no dot or space at the end of a name"
    if (stem := name.partition(".")[0].rstrip(" ").upper()) in _DEVICES:
        return f"Windows keeps the name {stem} for a device"
    return ""


def why_too_long(path: str) -> str:
    if len(path) <= _LONGEST_FOLDER:
        return ""
    return (
        f"its path has {len(path)} characters, and Windows allows about 250 unless its setting "
        "LongPathsEnabled is on"
    )
