"""Puts placeholders into a shell's code so that no item can become code.

An item's text never enters the code. Each placeholder becomes an environment variable, written so
that the shell expands it to exactly one word. That depends on the quotes around it, so this reads
the code as a shell would. The same reading gives the words that may name files.
"""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hive.bundle.scanning.command_words import SHELLS
from hive.command.placeholders import literal, merged
from hive.errors import InputError
from hive.runner.command.plan import Placeholder, ShellVariable, Word

_EVALUATING = frozenset({"eval", "trap", "ssh", "su", "watch", "parallel"})
_BASH_ARITHMETIC = re.compile(
    r"\(\(|\$\[|\[\[|\w\[|\$\{\w+:[^-=?+]|\$\{!|\s-v\s|\b(?:let|declare|typeset|local|unset)\b"
)
_ALTERNATIVES = re.compile(r"\{[^{}]*(?:,|\.\.)[^{}]*\}")
_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")
_BLANKS, _OPERATORS = " \t", ";&|()<>\n"
_QUOTE_OR_END = re.compile(r"""\s*((?:'[^']*'|"[^"]*"|\\.|[^\s;&|()<>])+)""")
_FIELD = "\0"
"""Stands for a placeholder in the text that is being read. No word of a command has a NUL."""


class _Rule(NamedTuple):
    """The values that are harmless where a shell evaluates them, and why others are refused."""

    allowed: str = ""
    refusal: str = ""


_ANY = _Rule()
_NUMBERS = _Rule(r"[-+]?[0-9]+", "in the shell's arithmetic it must be a whole number")
_PLAIN = _Rule(
    r"[\w@%+:,./-]+",
    "a second shell would read it as code there. Pass it as an argument, as in "
    """sh -c 'echo "$1"' sh {}""",
)
_NO_SUBSCRIPT = _Rule(r"(?!.*\[.*[$`]).*", "the shell's arithmetic could run that as code")


class ShellWord(NamedTuple):
    """A word of the code, without its quotes."""

    word: Word
    pattern: Word | None = None
    """For `glob`, if it has wildcards."""
    written: bool = False
    """It follows `>`."""


@dataclass
class _WordSoFar:
    """The word that is being read."""

    parts: list[str | Placeholder] = field(default_factory=list)
    pattern: list[str | Placeholder] = field(default_factory=list)
    begun: bool = False
    wild: bool = False
    computed: bool = False

    def add(self, part: str | Placeholder, quoted: bool) -> None:
        self.begun = True
        self.parts.append(part)
        self.pattern.append(glob.escape(part) if quoted and isinstance(part, str) else part)
        self.wild |= not quoted and part in ("*", "?", "[", "{")


class ShellCode:
    """Code with placeholders, rewritten for a shell."""

    def __init__(self, code: Word, shell: str, variables: list[ShellVariable]) -> None:
        """Adds to `variables`. Raises InputError for a placeholder where none can work."""
        self.commands: list[list[ShellWord]] = []
        """The words of each simple command, but for those that only the shell can work out."""
        self.variables = variables
        self.expanded: set[str] = set()
        """The names of the shell's own variables that the code uses."""
        self._source = "".join(part if isinstance(part, str) else _FIELD for part in code)
        self._placeholders = (part for part in code if not isinstance(part, str))
        self._is_bash = shell not in ("sh", "dash")
        careful = shell != "dash" and _BASH_ARITHMETIC.search(self._source)
        self._usual_rule = _NO_SUBSCRIPT if careful else _ANY
        self._rule = self._usual_rule
        self._at = 0
        self._out: list[str] = []
        self._here_documents: list[tuple[str, bool]] = []
        self._code("")
        self.text = "".join(self._out)

    def _peek(self, *texts: str) -> bool:
        return self._source.startswith(texts, self._at)

    def _copy(self, count: int = 1) -> str:
        text = self._source[self._at : self._at + count]
        self._at += len(text)
        self._out.append(text)
        return text

    def _ended(self) -> bool:
        return self._at >= len(self._source)

    def _substitute(self, form: str, word: _WordSoFar) -> None:
        """Writes the next placeholder's variable, in place of each V in `form`."""
        self._at += 1
        placeholder = next(self._placeholders)
        name = f"HIVE_VALUE_{len(self.variables) + 1}"
        self.variables.append(ShellVariable(name, placeholder, *self._rule))
        self._out.append(form.replace("V", name))
        word.add(placeholder, quoted=True)

    def _code(self, closer: str) -> None:
        """Reads commands up to `closer`, or to the end."""
        outer_rule, depth, cases = self._rule, 0, 0
        command: list[ShellWord] = []
        word, written = _WordSoFar(), False
        while True:
            closing = closer == "`" and self._peek("`")
            if not (self._ended() or closing or self._peek(*_BLANKS, *_OPERATORS)):
                if not word.begun and self._peek("#"):
                    self._comment(closer)
                    continue
                if not word.begun and outer_rule is self._usual_rule:
                    self._rule = _PLAIN if _evaluates_next(command) else outer_rule
                self._part_of_word(word)
                continue
            if word.begun:
                text = literal(tuple(word.parts))
                cases += 0 if command else (text == "case") - (text == "esac")
                command += [] if word.computed else [_finished(word, written)]
                word, written, self._rule = _WordSoFar(), False, outer_rule
            closing |= closer == ")" and self._peek(")") and depth == 0 and cases <= 0
            if self._ended() or closing or not self._peek(*_BLANKS, "<", ">"):
                self.commands += [command] if command else []
                command = []
            if self._ended() or closing:
                self._copy()
                return
            depth = max(0, depth + self._peek("(") - self._peek(")"))
            written = (written and self._peek(*_BLANKS, "|")) or self._peek(">")
            written &= not self._peek(">>")
            self._operator()

    def _operator(self) -> None:
        if self._peek("<<<", ">>"):
            self._copy(3 if self._peek("<") else 2)
        elif self._peek("<<"):
            self._copy(3 if self._peek("<<-") else 2)
            found = _QUOTE_OR_END.match(self._source, self._at)
            if found and _FIELD not in found[1]:
                end = re.sub(r"""['"\\]""", "", found[1])
                self._here_documents.append((end, end != found[1]))
                self._copy(len(found[0]))
        elif self._is_bash and self._peek("(("):
            self._at += 1
            self._out.append("(")
            self._arithmetic()
        elif self._copy() == "\n":
            while self._here_documents:
                self._here_document(*self._here_documents.pop(0))

    def _part_of_word(self, word: _WordSoFar) -> None:
        if self._peek(f"\\{_FIELD}"):
            self._at += 1
        elif self._peek("\\\n"):
            self._copy(2)
        elif self._peek("\\"):
            word.add(self._copy(2)[1:], quoted=True)
        elif self._peek("'") or (self._is_bash and self._peek("$'")):
            self._single_quotes(word)
        elif self._peek('"'):
            word.add(self._copy()[1:], quoted=True)
            while not (self._ended() or self._peek('"')):
                self._expanding_text(word, quoted=True)
            self._copy()
        else:
            self._expanding_text(word, quoted=False)

    def _single_quotes(self, word: _WordSoFar) -> None:
        opening = self._copy(2 if self._peek("$") else 1)
        word.begun = True
        while not (self._ended() or self._peek("'")):
            if self._peek(_FIELD):
                self._substitute(f"""'"$V"{opening}""", word)
            elif opening == "$'" and self._peek("\\"):
                self._escape(word)
            else:
                word.add(self._copy(), quoted=True)
        self._copy()

    def _escape(self, word: _WordSoFar) -> None:
        if self._peek(f"\\{_FIELD}"):
            self._out.append("\\")
            word.add(self._copy(), quoted=True)
        else:
            word.add(self._copy(2)[1:], quoted=True)

    def _expanding_text(self, word: _WordSoFar, quoted: bool, form: str = '${V+"$V"}') -> None:
        """Reads one piece of text in which `$` is special. `form` is one word, quoted or not."""
        if self._peek(_FIELD):
            self._substitute(form, word)
        elif self._peek("\\"):
            self._escape(word)
        elif self._peek(f"${_FIELD}"):
            self._out.append("\\")
            word.add(self._copy(), quoted=True)
        elif self._peek("$", "`"):
            word.begun = word.computed = True
            self._expansion(quoted)
        else:
            word.add(self._copy(), quoted)

    def _expansion(self, quoted: bool) -> None:
        if found := _VARIABLE.match(self._source, self._at):
            self.expanded.add(found[1])
        if self._peek("$(("):
            self._copy(2)
            self._arithmetic()
        elif self._peek("$(", "`"):
            self._code(")" if self._copy(2 if self._peek("$") else 1) == "$(" else "`")
        elif self._peek("${"):
            self._copy(2)
            while not (self._ended() or self._peek("}")):
                if quoted and not self._peek('"'):
                    self._expanding_text(_WordSoFar(), quoted)
                else:
                    self._part_of_word(_WordSoFar())
            self._copy()
        else:
            self._copy(2 if self._peek("$$", "$#") else 1)

    def _arithmetic(self) -> None:
        """Reads from the second of the opening brackets to the last closing one."""
        outer_rule, depth = self._rule, 1
        while depth and not self._ended():
            depth += self._peek("(") - self._peek(")")
            self._rule = _NUMBERS if self._peek(_FIELD) else outer_rule
            self._expanding_text(_WordSoFar(), quoted=True, form="${V}")
        self._rule = outer_rule

    def _comment(self, closer: str) -> None:
        while not (self._ended() or self._peek("\n") or (closer == "`" and self._peek("`"))):
            if self._peek(_FIELD):
                raise InputError(
                    f"The item would be in a comment, as {next(self._placeholders)} after a #. "
                    "Leave the comment out, or put the # in quotes."
                )
            self._copy()

    def _here_document(self, end: str, is_literal: bool) -> None:
        while not self._ended():
            line = self._source[self._at :].partition("\n")[0]
            if is_literal and _FIELD in line:
                raise InputError(
                    f"The shell fills nothing in after <<'{end}', so {next(self._placeholders)} "
                    f"cannot be used there. Write <<{end}, without the quotes."
                )
            if is_literal or line.lstrip("\t") == end:
                self._copy(len(line) + 1)
                if line.lstrip("\t") == end:
                    return
                continue
            while not (self._ended() or self._peek("\n")):
                self._expanding_text(_WordSoFar(), quoted=True, form="${V}")
            self._copy()


def _finished(word: _WordSoFar, written: bool) -> ShellWord:
    pattern = merged(word.pattern) if word.wild else None
    if pattern:
        pattern = tuple(_ALTERNATIVES.sub("*", p) if isinstance(p, str) else p for p in pattern)
    return ShellWord(merged(word.parts), pattern, written)


def find_code(words: Sequence[Word]) -> tuple[int, str] | None:
    """The position of the code in `sh -c CODE`, and the shell's name.

    In `sh run.sh -c FILE` there is none: the shell's own flags end at the script.
    """
    shell, runs_code, values = "", False, 0
    for at, word in enumerate(words):
        text = literal(word) or ""
        if shell and text.startswith("--"):
            values = text in ("--rcfile", "--init-file")
        elif shell and text.startswith(("-", "+")):
            runs_code |= "c" in text
            values = text.lower().count("o")  # as in -o pipefail
        elif values:
            values -= 1
        elif runs_code:
            return at, shell
        else:
            shell = os.path.basename(text) if os.path.basename(text) in SHELLS else ""
    return None


def _evaluates_next(command: list[ShellWord]) -> bool:
    """Whether a shell will run the word that comes after these."""
    texts = [os.path.basename(literal(each.word) or "") for each in command[:2]]
    if not _EVALUATING.isdisjoint(texts if texts[:1] in (["do"], ["then"]) else texts[:1]):
        return True
    found = find_code([*(each.word for each in command), ()])
    return found is not None and found[0] == len(command)
