"""Judges from what a table's cells hold whether a row names the columns or is data."""

import re
from collections.abc import Sequence
from itertools import pairwise

_NUMBER = re.compile(r"[-+]?[$€£]?[.,]?\d[\d.,:/ T-]*(?:[eE][-+]?\d+)?[%Z]?")
_PLAIN_NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_ADDRESS = re.compile(r"\w+://\S+|\S+@\S+\.\w+|[.~]{0,2}/\S+|[A-Z]:\\.+|\S+\.[a-z][a-z0-9]{0,4}")
"""A URL, an email address or a file's name."""
_COLOUR = re.compile(r"#(?:[0-9a-fA-F]{6}|[0-9a-fA-F]{8})")

Body = Sequence[Sequence[str]]


def is_number(cell: str) -> bool:
    """Dates, times and amounts count too."""
    return _NUMBER.fullmatch(cell) is not None


def is_plain_number(cell: str) -> bool:
    """As a program writes one."""
    return _PLAIN_NUMBER.fullmatch(cell) is not None


def is_year(cell: str) -> bool:
    return re.fullmatch(r"(?:19|20)\d\d", cell) is not None


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and not _COLOUR.fullmatch(cell)


def shape(cell: str) -> str:
    """What cells of one column tend to share: `SRR001` and `ERR20` are both `a9`."""
    if _ADDRESS.fullmatch(cell):
        return "address"
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", cell.lstrip("-+")))


def may_be_data(row: Sequence[str], body: Body) -> bool:
    """Whether the row has something that names seldom have, and nothing that only names have."""
    columns = _columns(row, body)
    if any(not is_number(cell) and _mostly(list(map(is_number, below))) for cell, below in columns):
        return False
    return any(
        cell in below or (re.search("9|address", shape(cell)) and _fits(cell, below))
        for cell, below in columns
    )


def is_data(row: Sequence[str], body: Body) -> bool:
    """Whether the row is too like those below it to be a header that has numbers for names."""
    columns = _columns(row, body)
    numbers = [(cell, below) for cell, below in columns if is_number(cell)]
    if not (numbers and row[0] and may_be_data(row, body)):
        return False
    if any(cell in below for cell, below in columns if not is_number(cell)):
        return True
    return all(_fits(*column) for column in numbers) and not _is_series([n for n, _ in numbers])


def may_be_units(row: Sequence[str], body: Body) -> bool:
    """Whether the row has text, and no number, above columns that otherwise hold only numbers."""
    numeric = [
        cell for cell, below in _columns(row, body) if len(below) > 1 and all(map(is_number, below))
    ]
    return bool(numeric) and not any(map(is_number, row))


def _columns(row: Sequence[str], body: Body) -> list[tuple[str, list[str]]]:
    """Each filled cell of the row, with the filled cells below it."""
    return [
        (cell, [cells[index] for cells in body if index < len(cells) and cells[index]])
        for index, cell in enumerate(row)
        if cell
    ]


def _fits(cell: str, below: list[str]) -> bool:
    return _mostly([shape(other) == shape(cell) for other in below])


def _mostly(answers: list[bool]) -> bool:
    return sum(answers) * 2 > len(answers)


def _is_series(numbers: list[str]) -> bool:
    """Years, doses and the like, as they head the columns of a wide table."""
    if any(map(is_year, numbers)):
        return True
    if len(set(map(shape, numbers))) > 1:
        return False
    if not all(map(is_plain_number, numbers)):
        return True
    steps = [after - before for before, after in pairwise(map(float, numbers))]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)
