"""What the user has said about a table, which Hive then does not work out."""

from collections import Counter
from dataclasses import dataclass

from hive.errors import InputError
from hive.inputs.rows import NO_DELIMITER, WHITESPACE

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "whitespace": WHITESPACE,
    "none": NO_DELIMITER,
}


@dataclass
class TableOptions:
    """The options of `--csv`, as typed. Raises InputError for those that cannot be used."""

    delimiter: str | None = None
    header_line: int | None = None
    no_header: bool = False
    columns: str | None = None
    quoting: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if (typed := self.delimiter) is not None:
            self.delimiter = _DELIMITER_NAMES.get(typed.lower(), typed)
            if typed.lower() not in _DELIMITER_NAMES and (len(typed) != 1 or typed in '"\r\n\0'):
                raise InputError(
                    f"{typed!r} cannot separate cells. "
                    "Give one character, `tab`, `whitespace` or `none`."
                )
        if self.header_line is not None and self.header_line < 1:
            raise InputError(
                f"The header cannot be on line {self.header_line}: lines count from 1. "
                "If there is none, give --no-header instead."
            )
        if self.header_line and self.no_header:
            raise InputError("--no-header and --header-line contradict each other: give one.")
        if self.quoting not in (None, "csv", "none"):
            raise InputError(f"--quoting takes csv or none, not {self.quoting!r}.")
        if not all(self.names):
            raise InputError(f"--columns takes names with commas between, not {self.columns!r}.")
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"--columns has {name!r} {count} times. Give each its own name.")

    @property
    def names(self) -> list[str]:
        return [] if self.columns is None else [name.strip() for name in self.columns.split(",")]

    @property
    def starts_with_data(self) -> bool:
        return self.no_header or (self.columns is not None and not self.header_line)
