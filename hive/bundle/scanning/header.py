"""Reads a script's PEP 723 header: the Python and the packages that it asks for."""

from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from hive.errors import InputError

_OPENING, _CLOSING = "# /// script", "# ///"


class ScriptHeader(NamedTuple):
    """A requires-python specifier, and the requirements of the packages to install."""

    python: str = ""
    packages: tuple[str, ...] = ()
    tool: object = None
    """Its `[tool]` table, unchecked."""
    script: Path = Path()


def combined(headers: Iterable[ScriptHeader]) -> tuple[str, tuple[str, ...]]:
    """One environment serves a whole job, so it has to satisfy every script in it."""
    clauses: set[str] = set()
    packages: set[str] = set()
    for header in headers:
        clauses.update(filter(None, header.python.split(",")))
        packages.update(header.packages)
    return ",".join(sorted(clauses)), tuple(sorted(packages))


def read_header(text: str, script: Path) -> ScriptHeader:
    if _OPENING not in text:
        return ScriptHeader()
    lines = [line.rstrip() for line in text.split("\n")]
    starts = _openings(lines)
    if not starts:
        return ScriptHeader()
    try:
        if len(starts) > 1:
            raise ValueError(f"a second one starts on line {starts[1]}")
        return _understand(_block(lines, starts[0]))._replace(script=script)
    except ValueError as error:
        raise InputError(
            f"{script}, line {starts[0]}: cannot use the `{_OPENING}` header: {error}"
        ) from error


def _openings(lines: list[str]) -> list[int]:
    """The lines that open a header, leaving out examples inside strings."""
    import tokenize

    numbers = [number for number, line in enumerate(lines, 1) if line == _OPENING]
    tokens = tokenize.generate_tokens((f"{line}\n" for line in lines).__next__)
    try:
        comments = {token.start for token in tokens if token.type == tokenize.COMMENT}
    except (tokenize.TokenError, SyntaxError):
        return numbers
    return [number for number in numbers if (number, 0) in comments]


def _block(lines: list[str], start: int) -> str:
    comments = list(takewhile(lambda line: line[:2] in ("#", "# ", "#\t"), lines[start:]))
    if _CLOSING not in comments:
        raise ValueError(f"start each of its lines with `# `, and end it with a `{_CLOSING}` line")
    end = len(comments) - 1 - comments[::-1].index(_CLOSING)
    # The padding makes the TOML parser count lines as the script does.
    return "\n" * start + "\n".join(line[2:] for line in comments[:end])


def _understand(block: str) -> ScriptHeader:
    import tomllib

    from packaging.requirements import Requirement
    from packaging.specifiers import SpecifierSet

    table = tomllib.loads(block)
    python, packages = table.get("requires-python", ""), table.get("dependencies", [])
    if unknown := sorted(table.keys() - {"requires-python", "dependencies", "tool"}):
        from difflib import get_close_matches

        for key in unknown:
            if meant := get_close_matches(key, ["requires-python", "dependencies"], cutoff=0.8):
                raise ValueError(f"write {meant[0]}, not {key}")
    if not isinstance(python, str):
        raise ValueError('requires-python must be a string, such as ">=3.11"')
    if not isinstance(packages, list) or not all(isinstance(name, str) for name in packages):
        raise ValueError('dependencies must be a list of strings, such as ["numpy>=2"]')
    try:
        allowed = SpecifierSet(python)
    except ValueError:
        raise ValueError(f'requires-python is {python!r}, not a range such as ">=3.11"') from None
    required = tuple(str(Requirement(name)) for name in packages)
    return ScriptHeader(str(allowed), required, table.get("tool"))
