"""Plain tables, which read as well through `grep` and `awk` as on a screen."""

from collections.abc import Sequence

LAST_COLUMN = 24
"""Enough characters to tell one row from the next."""


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    padded = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join(padded)


def fitted_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], width: int, spare: Sequence[str]
) -> str:
    """Leaves out the `spare` columns, in that order, until the last column has room to be read."""
    columns = {title: cells for title, *cells in zip(header, *rows, strict=True)}
    sizes = {title: max(map(len, (title, *cells))) + 2 for title, cells in columns.items()}
    sizes[header[-1]] = min(sizes[header[-1]] - 2, LAST_COLUMN)
    for title in spare:
        if sum(sizes.values()) > width:
            del columns[title], sizes[title]
    return table(list(columns), list(zip(*columns.values(), strict=True)))


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shorten(text: str, length: int) -> str:
    """Leaves out the middle, since a path or a log says the most at its ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"
