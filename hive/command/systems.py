"""Works out on which systems a command means what its user meant."""

import os

from hive.bundle.scanning.command_words import SHELLS
from hive.command.placeholders import literal
from hive.command.template import CommandTemplate
from hive.errors import InputError
from hive.system.this_system import SYSTEM

Systems = tuple[str, ...]
_POSIX, _WINDOWS = ("linux", "macos"), ("windows",)
_MACH_O = (b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
_OTHER_ON_WINDOWS = frozenset(
    "at comp convert expand fc find more ping print replace sort timeout tree".split()  # noqa: SIM905
)
"""Windows has programs of these names that do other things, or the same thing differently."""


def systems_for(template: CommandTemplate, chosen: str) -> Systems:
    """Empty for any. `chosen` is the user's `os=`. Raises InputError if that cannot run it."""
    first, *inner = (literal(command[0].word) or "" for command in template.commands)
    systems, what = _systems_of(first, chosen)
    if chosen and systems and chosen not in systems:
        raise InputError(
            f"{first} is {what}, so it cannot run with --needs os={chosen}. "
            f"Leave that out, or choose os={systems[0]}."
        )
    if chosen:
        return (chosen,)
    needed = [able for program in inner if (able := _systems_of(program, chosen)[0])]
    # With none in common, the shell's code chooses between builds for several systems.
    return tuple(each for each in systems if all(each in able for able in needed)) or systems


def _systems_of(program: str, chosen: str) -> tuple[Systems, str]:
    """And what kind of program it is, in words."""
    is_batch = program.lower().endswith((".bat", ".cmd"))
    if "/" in program and os.path.isfile(program) and not is_batch:
        return _systems_of_file(program)
    if program == "cmd" or is_batch or program.lower().endswith(".exe"):
        return _WINDOWS, "a Windows program"
    if not chosen and (program in SHELLS or program == "env"):
        return _POSIX, ""
    if not chosen and program.lower() in _OTHER_ON_WINDOWS:
        return (_WINDOWS if SYSTEM == "windows" else _POSIX), ""
    return (), ""


def _systems_of_file(path: str) -> tuple[Systems, str]:
    try:
        with open(path, "rb") as file:
            start = file.read(256)
    except OSError:  # Shipping it will fail, and say why.
        return (), ""
    if start.startswith(b"\x7fELF"):
        return ("linux",), "a Linux program"
    if start.startswith(_MACH_O):
        return ("macos",), "a macOS program"
    if start.startswith(b"MZ") and b"\0" in start:
        return _WINDOWS, "a Windows program"
    return _POSIX, "a script for a POSIX system"
