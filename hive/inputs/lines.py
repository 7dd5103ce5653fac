"""Inputs with one item on each line: plain text, and JSON Lines."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from hive.inputs.items import ByteSource, InputItems, open_items
from hive.inputs.text import check_encoding, numbered_lines


def read_lines(source: str, encoding: str | None = None) -> InputItems[str]:
    """Each line that is not blank, exactly as written but for its ending."""
    check_encoding(encoding)
    return open_items(source, lambda opened: _texts(opened, encoding))


def read_jsonl(source: str, encoding: str | None = None) -> InputItems[Any]:
    check_encoding(encoding)
    return open_items(source, lambda opened: _values(opened, encoding))


def _texts(source: ByteSource, encoding: str | None) -> Iterator[str]:
    warned = False
    for number, line in numbered_lines(source, encoding):
        if not line.strip():
            continue
        if line[-1] == " " and not warned:
            warned = True
            source.notice(number, "ends with a space. Spaces are kept as part of each item.")
        yield line


def _values(source: ByteSource, encoding: str | None) -> Iterator[Any]:
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    for number, line in numbered_lines(source, encoding):
        if not line.strip():
            continue
        try:
            value = decoder.decode(line)
        except json.JSONDecodeError as error:
            cause = f"not JSON at column {error.colno} ({error.msg.removesuffix(' at')})"
            raise source.error(number, f"{cause}. {_advice(line.strip())}") from None
        except RecursionError:
            raise source.error(number, "the value is nested too deeply. Flatten it.") from None
        except ValueError as error:
            raise source.error(number, f"{error}.") from None
        yield value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} appears twice in one object. Remove one of them")
    return value


def _advice(line: str) -> str:
    if line.endswith(("[", "{", ",")):
        return "Put one whole value on each line; `jq -c '.[]' FILE` does that to a JSON array."
    if line.startswith(("#", "//", "```")):
        return "JSON Lines has no comments: remove this line."
    if line[0] in '[{"':
        return "Put one whole value on each line, with its strings in plain double quotes."
    return "For lines of plain text, use --lines."
