"""Passes arguments to a batch file, which cmd.exe pastes into the file's code as they are."""

import re
from collections.abc import Sequence

BATCH_SUFFIXES = (".bat", ".cmd")

_CODE = re.compile(r'["%!^&|<>\x00-\x1f]')
"""Quotes would protect most of these, but batch files commonly remove the quotes."""
_PLAIN = re.compile(r"[\w.:/\\@+#-]+")


def batch_line(path: str, arguments: Sequence[str]) -> str:
    """Raises ValueError for an argument that could become code."""
    for argument in arguments:
        if found := _CODE.search(argument):
            raise ValueError(
                f"cmd.exe could read the {found[0]!r} in {argument[:200]!r} as code, so a batch "
                "file cannot be given it. Run the program itself, or pass the text in a file"
            )
    return " ".join([f'"{path}"', *map(_quoted, arguments)])


def _quoted(argument: str) -> str:
    if _PLAIN.fullmatch(argument):
        return argument
    backslashes = argument[len(argument.rstrip("\\")) :]  # A program would take \" for a quote.
    return f'"{argument}{backslashes}"'
