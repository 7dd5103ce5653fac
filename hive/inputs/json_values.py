"""Inputs of JSON: a value on each line, or one array."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from typing import Any

from hive.errors import InputError
from hive.inputs.items import ByteSource, InputItems, open_items
from hive.inputs.text import MAX_LINE, Line, check_encoding, numbered_lines
from hive.limits import KIB, MIB

_SPACE = re.compile(r"[ \t\n]*")
_USE_JSONL = "If each line is one value, use --jsonl."


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} appears twice in one object. Remove one of them")
    return value


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def read_jsonl(source: str, encoding: str | None = None) -> InputItems[Any]:
    check_encoding(encoding)
    return open_items(source, lambda opened: _line_values(opened, encoding))


def read_json(source: str, encoding: str | None = None) -> InputItems[Any]:
    """Each element of the array that the file holds."""
    check_encoding(encoding)
    return open_items(source, lambda opened: _ArrayReader(opened, encoding).elements())


def _line_values(source: ByteSource, encoding: str | None) -> Iterator[Any]:
    count, last, value = 0, 0, None
    for number, line in numbered_lines(source, encoding):
        if not line.strip():
            continue
        try:
            value = _DECODER.decode(line)
        except json.JSONDecodeError as error:
            cause = f"not JSON at column {error.colno} ({error.msg.removesuffix(' at')})"
            raise source.error(number, f"{cause}. {_advice(line.strip(), not count)}") from None
        except (RecursionError, ValueError) as error:
            raise source.error(number, _why_unusable(error)) from None
        count, last = count + 1, number
        yield value
    if count == 1 and isinstance(value, list):
        source.notice(last, "this array is the only item. For an item per element, use --json.")


def _why_unusable(error: RecursionError | ValueError) -> str:
    if isinstance(error, RecursionError):
        return "the value is nested too deeply. Flatten it."
    return f"{error}."


def _advice(line: str, first: bool) -> str:
    if first and line.startswith("[") and not line.endswith("]"):
        return "If the file is one JSON array, use --json."
    if line.endswith(("[", "{")):
        return "Put one whole value on each line; `jq -c . FILE` does that."
    if line.endswith(","):
        return "Put one whole value on each line, with no comma after it."
    if line.startswith(("#", "//", "```")):
        return "JSON Lines has no comments: remove this line."
    if line[0] in '[{"':
        return "Put one whole value on each line, with its strings in plain double quotes."
    return "For lines of plain text, use --lines."


class _ArrayReader:
    """Reads an array an element at a time, so that it may be larger than memory."""

    def __init__(self, source: ByteSource, encoding: str | None) -> None:
        self._source = source
        self._pieces: Iterator[Line] = numbered_lines(source, encoding, cut_at_commas=True)
        self._text = ""
        self._position = 0
        self._first_line = self._last_line = 1
        """The numbers of the lines on which `_text` starts and ends."""

    def elements(self) -> Iterator[Any]:
        if not self._skip("["):
            raise self._not_an_array()
        closed = self._skip("]")
        while not closed:
            yield self._value()
            if not ((closed := self._skip("]")) or self._skip(",")):
                raise self._broken("Expecting ',' or ']'", self._position)
        if self._peek():
            raise self._error(f"the array has ended, but more follows. {_USE_JSONL}")

    def _peek(self) -> str:
        """The next character that is not a space. Empty at the end."""
        while True:
            space = _SPACE.match(self._text, self._position)
            assert space
            self._position = space.end()
            if self._position < len(self._text) or not self._read_more():
                return self._text[self._position : self._position + 1]

    def _skip(self, character: str) -> bool:
        found = self._peek() == character
        self._position += found
        return found

    def _value(self) -> Any:
        if self._peek() == "]":
            raise self._error("a comma follows the last element. Remove it.")
        while True:
            try:
                value, self._position = _DECODER.raw_decode(self._text, self._position)
                return value
            except json.JSONDecodeError as error:
                # The text ends at a line's end or before a comma, so only a string can be cut.
                cut = error.pos >= len(self._text) or error.msg.startswith("Unterminated")
                offset = error.pos - self._position
                if cut and len(self._text) - self._position > MAX_LINE:
                    raise self._error(
                        f"this value is longer than {MAX_LINE // MIB} MiB. The file must be an "
                        "array, and items this large go in files of their own, with --files."
                    ) from None
                if not (cut and self._read_more()):
                    raise self._broken(error.msg, self._position + offset) from None
            except (RecursionError, ValueError) as error:
                raise self._error(_why_unusable(error)) from None

    def _read_more(self) -> bool:
        """At least doubles what is unread, so that a long value is parsed only a few times."""
        self._first_line += self._text.count("\n", 0, self._position)
        parts = [self._text[self._position :]]
        wanted = max(len(parts[0]), 64 * KIB if self._source.is_file else 1)
        for number, piece in self._pieces:
            parts += "\n" * (number - self._last_line), piece
            self._last_line = number
            if (wanted := wanted - len(piece) - 1) <= 0:
                break
        self._text, self._position = "".join(parts), 0
        return len(parts) > 1

    def _error(self, text: str) -> InputError:
        line = self._first_line + self._text.count("\n", 0, self._position)
        return self._source.error(line, text)

    def _broken(self, cause: str, position: int) -> InputError:
        self._position = position
        if not (near := self._text[position : position + 30].partition("\n")[0]):
            return self._error("the file ends inside the array. Is it cut short?")
        if near.startswith(("#", "//", "/*", "```")):
            return self._error("JSON has no comments: remove this one.")
        if near[0] in "'\u2018\u201c":
            return self._error(f"not JSON at {near!r}. Put strings in plain double quotes.")
        return self._error(f"not JSON at {near!r} ({cause.removesuffix(' at')}).")

    def _not_an_array(self) -> InputError:
        name = self._source.name
        if not self._peek():
            return InputError(f"{name} is empty. An array with no items is written [].")
        value = self._value()
        if self._peek():
            return InputError(f"{name} is not one JSON array. {_USE_JSONL}")
        fields = value.items() if isinstance(value, dict) else ()
        if keys := [key for key, field in fields if isinstance(field, list)]:
            key = max(keys, key=lambda key: len(value[key]))
            jq = shlex.join(["jq", f".[{json.dumps(key)}]", name][: 2 + self._source.is_file])
            return InputError(
                f"{name} holds an object, not an array. For the items under {key!r}, "
                f"pipe `{jq}` into --json -"
            )
        return InputError(f"{name} holds one value, not an array. Put [ and ] around the items.")
