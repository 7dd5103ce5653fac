"""Fills values into code for cmd.exe so that none can become code.

A value with any special character stays in its environment variable, and the code gets the
variable's name inside double quotes. `hive.command.cmd_code` has refused the values that could end
those quotes, and those that a second reading of the line would expand.
"""

import re
from collections.abc import Iterator, Mapping

from .plan import Word

_FIELD = "\0"
_PLAIN = re.compile(r"[\w.:\\@+#-]*")
_PIECE = re.compile(r'"[^"]*"?|\^[^\0]?|[^\s"^&|<>(),;=]+|.', re.DOTALL)
"""A part in quotes, an escaped character, a stretch of a word, or one separator."""


def fill_cmd_code(code: Word, variables: Mapping[str, str]) -> str:
    """`variables` has the name and value of each placeholder, in order."""
    source = "".join(part if isinstance(part, str) else _FIELD for part in code)
    pieces, values = _PIECE.findall(source), iter(variables.items())
    line, after_quotes, after_added = "", False, False
    for at, piece in enumerate(pieces):
        if piece == "^" and at + 1 < len(pieces):
            continue  # before a value, where it would escape an opening quote
        is_quoted, is_added = piece[0] == '"', False
        if _FIELD in piece:
            text, needs_quotes = _filled(piece.strip('"'), values, is_quoted)
            is_added = needs_quotes and not is_quoted
            if is_quoted or is_added:
                piece = f'"{text}"'
            elif text.isdigit() and pieces[at + 1 : at + 2] in (["<"], [">"]):
                piece = f"^{text}"  # or it would be the number of a stream
            else:
                piece = text
        if after_quotes and (is_added or (after_added and is_quoted)):
            line = line[:-1] + piece[1:]  # A program would take "" for a quote.
        else:
            line += piece
        after_quotes, after_added = is_quoted or is_added, is_added
    return line


def _filled(text: str, values: Iterator[tuple[str, str]], quoted: bool) -> tuple[str, bool]:
    """Returns the code, and whether that needs quotes."""
    first, *rest = text.split(_FIELD)
    code, expanded, needs_quotes = first, first, False
    for following in rest:
        name, value = next(values)
        is_plain = bool(_PLAIN.fullmatch(value))
        code += (value if is_plain else f"%{name}%") + following
        expanded += value + following
        needs_quotes |= not is_plain
    needs_quotes |= not expanded
    if quoted or needs_quotes:  # A program would take \" for a quote.
        code += expanded[len(expanded.rstrip("\\")) :]
    return code, needs_quotes
