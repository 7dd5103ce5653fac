"""The items of `--grid`: every combination of the values that are given for some names."""

import re
import shlex
from collections.abc import Iterator, Sequence
from math import prod

from hive.errors import InputError
from hive.inputs.arguments import parse_range
from hive.limits import JOB_ITEMS

_VALUE = re.compile(r'\s*(?:"(?P<quoted>(?:[^"]|"")*)"\s*|(?P<plain>(?![\s"])[^,]*))(?P<end>,|\Z)')
_WHOLE = r"[-+]?(?:0|[1-9][0-9]*(?:_[0-9]+)*)"
_RANGE = re.compile(f"({_WHOLE}):({_WHOLE})")
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e-?[0-9]+)?"
_NUMBERS_AND_COLONS = re.compile(f"{_NUMBER}(?::{_NUMBER}){{1,2}}")
_TIME = re.compile(r"([0-9]{1,2}):([0-5][0-9])(:[0-5][0-9](?:\.[0-9]+)?)?")

_Values = Sequence[str] | range


class Grid:
    """Dicts of strings, with the last name changing fastest. None is made before it is needed."""

    def __init__(self, options: Sequence[str]) -> None:
        self.notices: list[str] = []
        self._values: dict[str, _Values] = {}
        for option in options:
            name, equals, text = (part.strip() for part in option.partition("="))
            if not (name and equals and text):
                raise InputError(f"--grid takes NAME=A,B,… or NAME=A:B, not {option!r}.")
            if name in self._values:
                raise InputError(
                    f"--grid names {name!r} twice. List its values once, with commas between them."
                )
            self._values[name] = self._parse(name, text)
        self.names = tuple(self._values)
        self.count = prod(map(len, self._values.values()))
        if self.count > JOB_ITEMS:
            raise InputError(
                f"The grid has over {JOB_ITEMS:,} items, which is the most that a job takes. "
                "Let each task loop over one of the names."
            )

    def __iter__(self) -> Iterator[dict[str, str]]:
        # itertools.product would make a list of each range first.
        fastest_first = list(self._values.items())[::-1]
        for number in range(self.count):
            item = dict.fromkeys(self.names, "")
            for name, values in fastest_first:
                number, place = divmod(number, len(values))
                item[name] = str(values[place])
            yield item

    def _parse(self, name: str, text: str) -> _Values:
        as_one_value = "--grid " + shlex.quote(f'{name}="{text}"')
        if _RANGE.fullmatch(text):
            if not _ascends(text):
                raise InputError(
                    f"--grid {name}={text} has no values, for A:B is A to B - 1. "
                    f"If {text} is one value, write {as_one_value}"
                )
            return parse_range(text)
        if time := _TIME.fullmatch(text):
            if int(time[1]) < int(time[2]) and time[3] != ":00":
                self.notices.append(
                    f"--grid {name}={text} is read as one value, a time: a range has no step and "
                    f"no leading zeros. If that is right, {as_one_value} says so."
                )
        elif _NUMBERS_AND_COLONS.fullmatch(text):
            raise InputError(
                f"--grid {name}={text} is not a range, which is two whole numbers with no leading "
                f"zeros. List the values with commas; or if it is one value, write {as_one_value}"
            )
        return self._list(name, text)

    def _list(self, name: str, text: str) -> list[str]:
        values, unquoted, position = [], [], 0
        while True:
            if not (found := _VALUE.match(text, position)):
                raise InputError(
                    f"--grid {name}={text} has a quoted value that does not end at a comma. "
                    'Put the whole value in quotes, and write a quote inside it as "".'
                )
            if found["quoted"] is not None:
                values.append(found["quoted"].replace('""', '"'))
            elif plain := found["plain"].strip():
                values.append(plain)
                unquoted.append(plain)
            else:
                raise InputError(
                    f"--grid {name}={text} has an empty value. Remove the extra comma, or the "
                    f"""space after it. If you mean one, write it as in --grid '{name}="",a'"""
                )
            if not found["end"]:
                break
            position = found.end()
        like_ranges = [value for value in unquoted if _ascends(value)]
        if like_ranges and not all(map(_TIME.fullmatch, unquoted)):
            self.notices.append(
                f"--grid {name}: {like_ranges[0]} is read as one value, for a range cannot be "
                "part of a list. If that is right, double quotes around it say so."
            )
        return values


def _ascends(text: str) -> bool:
    found = len(text) < 100 and _RANGE.fullmatch(text)
    return bool(found and int(found[1]) < int(found[2]))
