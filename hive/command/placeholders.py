"""Tells placeholders from the other braces in a command's words."""

import difflib
import re
from collections.abc import Callable, Sequence

from hive.errors import InputError
from hive.runner.command.plan import ITEM, MODIFIERS, NUMBER, Placeholder, Word

_BRACES = re.compile(r"\{\{([^{}]*)\}\}|\{([^{}]*)\}")
_NAME = re.compile(r"[^\W\d]\w*(?:[-.]\w+)*|%")
_OWN_BRACES = {
    r"": r"printf?|next|nextfile|exit|getline",
    r"\bg?sed\b": r"[dDgGhHlnNpPqQxz]",
}
"""By the program that a command has: what looks like a name, but is code. The first is awk's."""
_ONLY_IN_GNU_PARALLEL = re.compile(r"\d*=.+=|/?\.\.|##")
"""Perl expressions, and the placeholders of its --plus that people use most."""
_JQ = re.compile(r"\b[jy]q\b")
_BEFORE_OTHER_BRACES = re.compile(r"(?:[$%@]|\\[A-Za-z]+)\Z")
"""As in ${HOME}, curl's %{url}, git's @{upstream}, and \\p{L} in a regular expression."""
_BEFORE_A_NUMBERED_NAME = re.compile(r"""(?:\A|[\s=/'"])\Z""")
"""After anything else, as in [0-9]{3}, a number is taken for part of a regular expression."""
_F_STRING = re.compile(r"""\b(?:fr?|rf)(["']).*?\1""", re.IGNORECASE)
_MODIFIERS_LONGEST_FIRST = sorted(MODIFIERS, key=len, reverse=True)
_NAMES_SHOWN = 30

Names = Callable[[], Sequence[str]]
"""Gives the names that the items have. For a pipe that means waiting for the first item."""


def parse_words(texts: Sequence[str], names: Names) -> list[Word]:
    """Raises InputError for a name that the items do not have."""
    line = " ".join(texts)
    code = "|".join(inside for program, inside in _OWN_BRACES.items() if re.search(program, line))
    if _JQ.search(line) and not names():
        code += r"|\w+"  # as in jq '{name}'
    return [_parse_word(text, names, code) for text in texts]


def _parse_word(text: str, names: Names, code: str) -> Word:
    parts: list[str | Placeholder] = []
    done = 0
    for found in _BRACES.finditer(text):
        doubled, inside = found[1] is not None, found[1] or found[2] or ""
        placeholder = _known(inside, names)
        part: str | Placeholder
        if doubled:
            if not (
                placeholder or _looks_like_a_name(inside) or _is_nearly_a_name(inside, names())
            ):
                continue
            part = f"{{{inside}}}"
        elif placeholder and not _is_shell_variable(placeholder, text[: found.start()]):
            part = placeholder
        elif placeholder or re.fullmatch(code, inside):
            continue
        elif _is_meant_as_a_name(found, inside) or _is_nearly_a_name(inside, names()):
            raise InputError(_unknown(inside, names()))
        else:
            continue
        parts += text[done : found.start()], part
        done = found.end()
    return merged([*parts, text[done:]])


def merged(parts: Sequence[str | Placeholder]) -> Word:
    """The same word, with neighbouring pieces of text joined."""
    word: list[str | Placeholder] = []
    for part in parts:
        if isinstance(part, str) and word and isinstance(word[-1], str):
            word[-1] += part
        elif part != "":
            word.append(part)
    return tuple(word)


def literal(word: Word) -> str | None:
    """The word's text, if it has no placeholder."""
    texts = [part for part in word if isinstance(part, str)]
    return "".join(texts) if len(texts) == len(word) else None


def shown(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(f"{{{name}}}" for name in names[:_NAMES_SHOWN]) + more


def _known(inside: str, names: Names) -> Placeholder | None:
    if inside in MODIFIERS or inside == NUMBER:
        return Placeholder(ITEM, inside)
    known = names()
    for modifier in reversed(_MODIFIERS_LONGEST_FIRST):
        if inside.endswith(modifier) and (name := inside.removesuffix(modifier)) in known:
            return Placeholder(name, modifier)
    return None


def _is_shell_variable(placeholder: Placeholder, before: str) -> bool:
    return before.endswith("$") and (placeholder.name is not ITEM or placeholder.modifier == NUMBER)


def _without_modifier(inside: str) -> str:
    return next(inside.removesuffix(m) for m in _MODIFIERS_LONGEST_FIRST if inside.endswith(m))


def _looks_like_a_name(inside: str) -> bool:
    name = _without_modifier(inside)
    is_foreign = _ONLY_IN_GNU_PARALLEL.fullmatch(inside)
    return name.isdecimal() or bool(_NAME.fullmatch(name) or is_foreign)


def _is_nearly_a_name(inside: str, names: Sequence[str]) -> bool:
    """A column may be called `first name`, which only its likeness tells from code."""
    unusual = [name for name in names if not _looks_like_a_name(name)]
    return bool(unusual and difflib.get_close_matches(inside, unusual, cutoff=0.7))


def _is_meant_as_a_name(found: re.Match[str], inside: str) -> bool:
    before = found.string[: found.start()]
    if not _looks_like_a_name(inside):
        return False
    if _without_modifier(inside).isdecimal():
        return bool(_BEFORE_A_NUMBERED_NAME.search(before))
    in_f_string = any(f.start() < found.start() < f.end() for f in _F_STRING.finditer(found.string))
    return not (in_f_string or _BEFORE_OTHER_BRACES.search(before))


def _unknown(inside: str, names: Sequence[str]) -> str:
    known = f"The items have {shown(names)}." if names else "The items have no names: write {}."
    if names and inside.isdecimal():
        known += " A table's columns have numbers only with --no-header."
    return (
        f"The command has {{{inside}}}, which is not a placeholder. {known} "
        f"To pass the braces on as they are, double them: {{{{{inside}}}}}."
    )
