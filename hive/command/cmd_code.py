"""Reads code for cmd.exe, and says which items are safe in it.

`hive.runner.command.cmd_line` puts an item in double quotes, where cmd.exe takes every character
but a quote for text. Some code has its words read a second time, which allows fewer.
"""

import re
import subprocess
from collections.abc import Iterator, Sequence

from hive.command.placeholders import merged
from hive.command.shell import ShellWord
from hive.runner.command.plan import Placeholder, ShellVariable, Word

_FIELD = "\0"
_TOKEN = re.compile(r'(?:"[^"]*"?|\^.?|[^\s"^&|<>()])+|>>|[&|<>()]', re.DOTALL)
_IN_A_FILE = "Pass it in a file, or run the program without a shell"
_RULES = (
    (
        r"(?:^|[\s&|(@\\\"])(?:for\s+/f|forfiles|cmd|powershell|pwsh|wsl|bash|sh|ssh)\b",
        r"[\w@+:./\\-]*",
        f"a second shell could read that as code. {_IN_A_FILE}",
    ),
    (
        r"\.(?:bat|cmd)\b|(?:^|[\s&|(@])(?:call|start|for|set)\b",
        r'[^"%!^&|<>\x00-\x1f]*',
        f'cmd.exe reads it again there, and could take any of "%!^&|<> for code. {_IN_A_FILE}',
    ),
    (
        r"\|",
        r'[^"%!\x00-\x1f]*',
        f'in a pipeline cmd.exe could take any of "%! for code. {_IN_A_FILE}',
    ),
    (
        "",  # A program such as conda or npm is a batch file, which may expand %NAME% again.
        r'(?:[^"%\x00-\x08\x0a-\x1f]|%(?![^\d ]))*',
        f"cmd.exe cannot be given a quote, a line end or a % before a name. {_IN_A_FILE}",
    ),
)
"""What the code has, the values that are then allowed, and why others are not. The first counts."""


def split_cmd_words(words: Sequence[str]) -> list[str] | None:
    """`cmd /c echo a` as `cmd`, its flags, `/c` and one word of code. None for other programs."""
    lower = [word.lower() for word in words]
    if lower[0].replace("\\", "/").rpartition("/")[2] in ("cmd", "cmd.exe"):
        for at, flag in enumerate(lower):
            if flag in ("/c", "/k"):  # With no input, /k ends too.
                rest = words[at + 1 :]
                code = rest[0] if len(rest) == 1 else subprocess.list2cmdline(rest)
                return ["cmd", *words[1:at], "/c", code]
            if flag[:2] in ("/c", "/k"):
                return split_cmd_words([*words[:at], "/c", words[at][2:], *words[at + 1 :]])
    return None


def cmd_variables(code: Word, has_flags: bool = False) -> list[ShellVariable]:
    """One for each placeholder. A flag such as /v:on may make more characters special."""
    text = "".join(part if isinstance(part, str) else _FIELD for part in code)
    rules = _RULES[:2] if has_flags else _RULES
    rule = next((rule for rule in rules if re.search(rule[0], text, re.IGNORECASE)), rules[-1])
    return _variables(code, *rule[1:])


def plain_variables(words: Sequence[Word]) -> list[ShellVariable]:
    """For the words of a shell whose quoting Hive does not know, such as PowerShell."""
    return _variables([part for word in words for part in word], *_RULES[0][1:])


def _variables(parts: Sequence[str | Placeholder], *rule: str) -> list[ShellVariable]:
    found = (part for part in parts if isinstance(part, Placeholder))
    return [ShellVariable(f"HIVE_VALUE_{n}", part, *rule) for n, part in enumerate(found, 1)]


def cmd_commands(code: Word) -> list[list[ShellWord]]:
    """The words of each simple command, without their quotes, and with slashes in paths."""
    text = "".join(part if isinstance(part, str) else _FIELD for part in code)
    placeholders = (part for part in code if isinstance(part, Placeholder))
    commands: list[list[ShellWord]] = [[]]
    before = ""
    for token in _TOKEN.findall(text):
        if token in "&|()":
            commands.append([])
        elif token not in ("<", ">", ">>"):
            word = merged([*_parts(token, placeholders)])
            is_wild = "*" in token or "?" in token
            commands[-1].append(ShellWord(word, word if is_wild else None, before == ">"))
        before = token
    return [command for command in commands if command]


def _parts(token: str, placeholders: Iterator[Placeholder]) -> Iterator[str | Placeholder]:
    first, *rest = token.replace('"', "").replace("\\", "/").split(_FIELD)
    yield first
    for following in rest:
        yield from (next(placeholders), following)
