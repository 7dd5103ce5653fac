"""Reads text that does not say what its encoding is, and refuses where that would be a guess."""

import re
from contextlib import suppress

from hive.errors import InputError
from hive.inputs.items import ByteSource

_LOWER = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœß"
_UPPER = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ"
_ACCENTED = _LOWER + _UPPER
_LETTER = f"[A-Za-z{_ACCENTED}]"
_SIGNS = "\xa0€£¥¢§©®™°±²³µ·¼½¾×÷ªº«»¡¿–—‘’“”„…•´"  # noqa: RUF001
_NOT_WESTERN = "|".join(
    [
        f"[^\0-\x7f{_ACCENTED}{_SIGNS}]",
        f"[{_ACCENTED}]{{4}}",  # a word in another alphabet
        f"(?<![A-Za-z{_ACCENTED}])[{_ACCENTED}]{{2,3}}(?!{_LETTER})",
        f"[a-z][{_UPPER}]|[{_UPPER}]{{2}}[a-z]",
        f"{_LETTER}[£¥¢§©±µ¼½¾³²¡¿‘“”„•]{_LETTER}",  # noqa: RUF001
        f"(?<![0-9])[£¥³¼½¾][a-z{_LOWER}]{{2}}|[a-z]{{3}}[³¿¥£]",
        "[£¥¢§©®°±²³µ·¼½¾×÷ªº¡¿]{2}[^\0-\x7f]",  # noqa: RUF001
        "[a-z][‘„•]|[a-z]–[a-z]",  # the Mac's and DOS's accented letters  # noqa: RUF001
        "ø[áíìè]|[bcdfghjklmnprstvz]ì[a-z]|ê[æ³]|[a-z]æ(?![a-z])",  # Czech or Polish
        "è[aeiou]|õ(?!e)|ã[b-df-hj-nprtv-z]|[ºª][a-z]{2}|ºi",  # Croatian, Hungarian or Romanian
    ]
)
"""What text in another code page looks like when it is read as Windows-1252."""
_OTHERS = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
_ALPHABETS = (
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "euc_jp", "gb18030", "big5", "cp949"),
)
_MIN_SAMPLE_BYTES = 200
"""With fewer non-ASCII bytes than this, statistics cannot tell alphabets apart."""
_MIN_WESTERN_LINES = 20
"""After this many lines that read well as Windows-1252, its rare letters are accepted."""
_RARE_LETTERS = str.maketrans("šžðþýÿŠŽÐÞÝŸ", "szdtyySZDTYY")
"""Windows-1252 has these letters, but they are more often a sign of another code page."""
_WORD = rb"[^\0-@]{0,20}[\x80-\xff][^\0-/:-?]{0,20}"


class UnmarkedDecoder:
    """Decodes the lines that are not ASCII. The first of them settles the encoding for all."""

    def __init__(self, source: ByteSource, head: bytes) -> None:
        self._source = source
        self._head = head
        self._encoding = ""
        self._settled_on = 0
        self._western_lines = 0

    def decode(self, number: int, line: bytes) -> str:
        as_utf8 = _reading(line, "utf-8")
        if not self._encoding:
            self._encoding = "utf-8" if as_utf8 else self._assume(number, line)
            self._settled_on = number
        if self._encoding == "utf-8":
            if as_utf8 is None:
                raise self._mixed(number, utf8=self._settled_on, other=number)
            return as_utf8
        # A few bytes of a code page with two-byte characters can be valid UTF-8 by chance.
        if as_utf8 and (self._encoding == "cp1252" or len(line) - len(as_utf8) >= 6):
            raise self._mixed(number, utf8=number, other=self._settled_on)
        if self._encoding == "cp1252":
            self._western_lines += 1
            if not _is_western(line, rare_letters=self._western_lines > _MIN_WESTERN_LINES):
                raise self._unknown(number, line)
        if (text := _reading(line, self._encoding)) is None:
            raise self._unknown(number, line)
        return text

    def _assume(self, number: int, line: bytes) -> str:
        encoding = _other_alphabet(self._head) or ("cp1252" if _is_western(line) else None)
        if encoding is None:
            raise self._unknown(number, line)
        word = _odd_word(line).decode(encoding, "ignore")
        self._source.notice(
            number,
            f"not UTF-8, so it is read as {encoding}, which gives {word!r}. "
            "If that is wrong, name the encoding with --encoding.",
        )
        return encoding

    def _mixed(self, number: int, utf8: int, other: int) -> InputError:
        return self._source.error(
            number,
            f"line {utf8} is UTF-8 but line {other} is not. Save the whole file as UTF-8, "
            "or name its encoding with --encoding.",
        )

    def _unknown(self, number: int, line: bytes) -> InputError:
        word = _odd_word(line)
        readings = "".join(
            f"\n  --encoding {name:<10} reads {word.decode(name, 'ignore')!r}"
            for name in _OTHERS
            if _reading(line, name)
        )
        return self._source.error(
            number,
            "this is not UTF-8, and its encoding cannot be told for sure. "
            f"Save the file as UTF-8, or name the encoding with --encoding.{readings}",
        )


def _reading(data: bytes, encoding: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return data.decode(encoding)
    return None


def _is_western(line: bytes, rare_letters: bool = False) -> bool:
    if (text := _reading(line, "cp1252")) is None:
        return False
    return not re.search(_NOT_WESTERN, text.translate(_RARE_LETTERS) if rare_letters else text)


def _other_alphabet(head: bytes) -> str | None:
    """Statistics tell alphabets apart, given enough text. They fail among Latin code pages."""
    lines = [line for line in head.splitlines()[:-1] if not line.isascii()]
    sample = b"\n".join(lines)
    if sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) < _MIN_SAMPLE_BYTES:
        return None
    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb"[\0-/:-?]+", sample) if not word.isascii())
    matches = from_bytes(words, cp_isolation=[*_ALPHABETS, *_OTHERS])
    best = matches.best()
    if best is None or best.encoding not in _ALPHABETS or best.chaos > 0.1:
        return None
    for rival in list(matches)[1:]:
        if rival.chaos < best.chaos + 0.05 and rival.coherence > best.coherence - 0.1:
            return None
    return best.encoding


def _odd_word(line: bytes) -> bytes:
    found = re.search(_WORD, line)
    return found[0] if found else line[:40]
