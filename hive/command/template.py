"""Turns a command's words into the plan that runners fill in for each item."""

import re
import shutil
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hive.command.cmd_code import cmd_commands, cmd_variables, plain_variables, split_cmd_words
from hive.command.forms import as_drones_run_it, is_python
from hive.command.placeholders import Names, literal, parse_words, shown
from hive.command.shell import ShellCode, ShellWord, find_code
from hive.errors import InputError
from hive.runner.command.plan import (
    ITEM,
    NUMBER,
    CommandPlan,
    Placeholder,
    ShellVariable,
    Word,
)
from hive.runner.command.python_line import PythonLine, read_python_line
from hive.system.this_system import SYSTEM

_OTHER_SHELL = re.compile(r"(.*[/\\])?(powershell|pwsh|cmd)(\.exe)?", re.IGNORECASE)
_SETS = re.compile(r"(?<![\w$-])(\w+)=|\b(?:for|read(?: -r)?) (\w+)")


class CommandTemplate(NamedTuple):
    """A command that has been read, before any item is filled in."""

    plan: CommandPlan
    commands: list[list[ShellWord]]
    """Its words, and those of each command in its shell code."""
    placeholders: frozenset[Placeholder]
    """Those that the user wrote."""
    environment: frozenset[str]
    """The variables that its shell code reads without setting them."""

    def unused(self, names: Sequence[str]) -> list[str]:
        """Those of the names whose values the command never gets."""
        used = {each.name for each in self.placeholders if each.modifier != NUMBER}
        return [] if ITEM in used else [name for name in names if name not in used]

    def code_in_items(self) -> Iterator[Word]:
        """The placeholders whose values a shell runs as code, as in `sh -c {}`."""
        words = self.plan.words
        return (words[at] for at, _ in _shell_code(words) if _is_one_placeholder(words[at]))

    def python_lines(self) -> Iterator[PythonLine]:
        """What it gives to `python`, as far as that is the same for every item."""
        for command in self.commands:
            texts = [_with_stand_ins(each.word) for each in command]
            starts = [at for at, text in enumerate(texts) if is_python(text)]
            line = read_python_line(texts[starts[0] :]) if starts else None
            if line and (line.kind == "code" or literal(command[starts[0] + line.position].word)):
                yield line


def read_command(
    typed: Sequence[str], shell: bool, names: Names | None, system: str = SYSTEM
) -> CommandTemplate:
    """`names` is None when there are no items, and so no placeholders. Raises InputError.

    With `shell`, the words are code for the shell of that `system`.
    """
    if shell:
        start = ["cmd", "/c"] if system == "windows" else [_posix_shell(), "-c"]
        texts = [*start, " ".join(typed).rstrip()]
    else:
        texts = as_drones_run_it(typed)
    cmd_words = split_cmd_words(texts)
    texts = cmd_words or texts
    words: list[Word] = parse_words(texts, names) if names else [(text,) for text in texts]
    used = frozenset(part for word in words for part in word if isinstance(part, Placeholder))
    appended = names is not None and not used
    if names and appended:
        _refuse_named_items(names(), texts)
        if shell or cmd_words:
            words[-1] = (*words[-1], " ", Placeholder(ITEM))
        else:
            words.append((Placeholder(ITEM),))
    commands = [[ShellWord(word) for word in words]]
    if cmd_words:
        commands = [[ShellWord(("cmd",))], *cmd_commands(words[-1])]
        checks = tuple(cmd_variables(words[-1], has_flags=len(words) > 3))
        plan = CommandPlan(tuple(words), checks, appended, shell, for_cmd=True)
        return CommandTemplate(plan, commands, used, frozenset())
    is_other_code = _OTHER_SHELL.fullmatch(texts[0]) and "-file" not in map(str.lower, texts)
    variables: list[ShellVariable] = plain_variables(words) if is_other_code else []
    read: set[str] = set()
    for at, name in [(2, texts[0])] if shell else _shell_code(words):
        if not shell and _is_one_placeholder(words[at]):
            continue  # With `sh -c {}` the user asks for the items themselves to be run.
        code = ShellCode(words[at], name, variables)
        words[at], commands[0][at] = (code.text,), ShellWord(())
        commands += code.commands
        read |= code.expanded
    read -= {name for text in texts for found in _SETS.findall(text) for name in found}
    plan = CommandPlan(tuple(words), tuple(variables), appended, shell)
    return CommandTemplate(plan, commands, used, frozenset(read))


def _posix_shell() -> str:
    """Bash is what most terminals have, and sh reads some of its syntax as something else."""
    return "bash" if SYSTEM == "windows" or shutil.which("bash") else "sh"


def _shell_code(words: Sequence[Word]) -> list[tuple[int, str]]:
    found = find_code(words)
    return [found] if found and words[found[0]] else []


def _is_one_placeholder(word: Word) -> bool:
    return len(word) == 1 and isinstance(word[0], Placeholder)


def _refuse_named_items(names: Sequence[str], texts: list[str]) -> None:
    if not names:
        return
    line = read_python_line(texts) if is_python(texts[0]) else None
    other_form = ""
    if line and line.kind == "file":
        other_form = f" For a script that reads CurrentTask.args[0], leave out `{texts[0]}`."
    raise InputError(
        f"The command would be the same for every item. Put {shown(names)} where the values "
        f"belong, or {{}} for the whole item as JSON.{other_form}"
    )


def _with_stand_ins(word: Word) -> str:
    """Code with a name for each placeholder is usually still valid, so its imports can be read."""
    return "".join(part if isinstance(part, str) else "item" for part in word)
