"""Tells from a task's error which file it lacked, if that file is on this machine."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hive.system.paths import HAS_BACKSLASHES, USUALLY_IGNORES_CASE, folded, is_absolute, portable

_MISSING = re.compile(
    r"no such file|not found|(does not|doesn't) exist|(cannot|can't|could not|couldn't|unable to"
    r"|failed to|error) (open|find|access|stat|read|load)",
    re.IGNORECASE,
)
_QUOTED = re.compile(r"""['"`\u2018]([^'"`\u2019]+)['"`\u2019]""")
_NO_MODULE = re.compile(r"No module named '?([\w.]+)")
_IN_BUNDLE = re.compile(r"(?:[A-Za-z]:)?/.*/\d+/bundle(?:-\d+)?/(.+)")
_LAST_LINES = 50


def missed_path(error_text: str) -> str | None:
    """The path to give to --dep. It is absolute only if the task used an absolute one."""
    for line in reversed(error_text.splitlines()[-_LAST_LINES:]):
        for path in _candidates(line):
            if inside := _IN_BUNDLE.fullmatch(re.sub(r"\\+", "/", path)):
                path = next(_copied_from(inside[1]), "")
            if path.strip("./") and "\0" not in path and os.path.exists(path):
                return path.replace("\\\\", "\\") if HAS_BACKSLASHES else path  # as in a repr
    return None


def spelling_advice(path: str) -> str:
    """For a missed path that works on this machine's system, but not on Linux. Else empty."""
    if is_absolute(path) or not USUALLY_IGNORES_CASE:
        return ""
    folder, parts = ".", []
    for part in portable(path).split("/"):
        with suppress(OSError):
            if part not in (listed := os.listdir(folder)):
                part = next((name for name in listed if folded(name) == folded(part)), part)
        parts.append(part)
        folder = os.path.join(folder, part)
    if (exact := "/".join(parts)) == path:
        return ""
    return f"a drone on Linux knows {path} only as {exact}, so write it that way"


def _candidates(line: str) -> Iterator[str]:
    if module := _NO_MODULE.search(line):
        stem = module[1].replace(".", "/")
        yield from (f"{stem}.py", *([stem] if os.path.isfile(f"{stem}/__init__.py") else []))
    elif (said := _MISSING.search(line)) and "command not found" not in line:
        yield from _QUOTED.findall(line)
        # As in `cat: NAME: No such file`, `NAME not found.` and `cannot open file NAME`.
        before, after = line[: said.start()].rstrip(": "), line[said.end() :]
        if said[0].lower().startswith(("no", "does")):
            yield before.rpartition(": ")[2]
            yield before.rpartition(" ")[2]
        yield from (word.strip(":,;()").removesuffix(".") for word in after.split())


def _copied_from(name: str) -> Iterator[str]:
    """A bundle's top is the current folder, one above it, or the script's, which may be below."""
    here = Path.cwd()
    above = (os.path.join(folder, name) for folder in (here, *here.parents))
    yield from (portable(os.path.relpath(path)) for path in above if os.path.exists(path))
    for levels in ("*/", "*/*/"):
        yield from (portable(os.path.normpath(p)) for p in glob.iglob(levels + glob.escape(name)))
