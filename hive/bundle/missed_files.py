"""Tells from a task's error which file it lacked, if that file is on this machine."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

_MISSING = re.compile(
    r"no such file|not found|(does not|doesn't) exist|(cannot|can't|could not|couldn't|unable to"
    r"|failed to|error) (open|find|access|stat|read|load)",
    re.IGNORECASE,
)
_QUOTED = re.compile(r"""['"`\u2018]([^'"`\u2019]+)['"`\u2019]""")
_NO_MODULE = re.compile(r"No module named '?([\w.]+)")
_IN_BUNDLE = re.compile(r"/.*/\d+/bundle(?:-\d+)?/(.+)")
_LAST_LINES = 50


def missed_path(error_text: str) -> str | None:
    """The path to give to --dep. It is absolute only if the task used an absolute one."""
    for line in reversed(error_text.splitlines()[-_LAST_LINES:]):
        for path in _candidates(line):
            if inside := _IN_BUNDLE.fullmatch(path):
                path = next(_copied_from(inside[1]), "")
            if path.strip("./") and "\0" not in path and os.path.exists(path):
                return path
    return None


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
    yield from map(os.path.relpath, filter(os.path.exists, above))
    for levels in ("*/", "*/*/"):
        yield from map(os.path.normpath, glob.iglob(levels + glob.escape(name)))
