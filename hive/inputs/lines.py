"""Inputs of plain text, with one item on each line."""

from collections.abc import Iterator

from hive.inputs.cells import is_comment
from hive.inputs.items import ByteSource, InputItems, open_items
from hive.inputs.text import check_encoding, numbered_lines


def read_lines(source: str, encoding: str | None = None) -> InputItems[str]:
    """Each line that is not blank, exactly as written but for its ending."""
    check_encoding(encoding)
    return open_items(source, lambda opened: _texts(opened, encoding))


def _texts(source: ByteSource, encoding: str | None) -> Iterator[str]:
    for number, line in numbered_lines(source, encoding):
        if not line.strip():
            continue
        if line[-1] == " ":
            source.notice(number, "ends with a space. Spaces are kept as part of each item.")
        if line[0] == "#" and is_comment(line):
            source.notice(number, "starts with #, but is an item like the rest.")
        yield line
