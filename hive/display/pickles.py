"""Reads what a pickle says, without loading it.

Loading a pickle runs whatever code it names. Here its instructions are only written down: nothing
is imported or called, and no object of a user's is made. Nothing that is read is hashed either.
"""

import pickletools
from dataclasses import dataclass, field
from typing import Any


class UnreadablePickle(ValueError):
    """The bytes are no whole pickle of a kind that Hive writes."""


@dataclass(eq=False)
class PickledName:
    """A class or function that loading would import."""

    module: str
    name: str


@dataclass(eq=False)
class PickledDict:
    """A dict, as its keys and values in turn."""

    flat: list[Any] = field(default_factory=list)

    def pairs(self) -> list[tuple[Any, Any]]:
        return list(zip(self.flat[::2], self.flat[1::2], strict=False))

    def get(self, name: str) -> Any:
        return next(
            (value for key, value in self.pairs() if type(key) is str and key == name), None
        )


@dataclass(eq=False)
class PickledSet:
    """A set or a frozenset."""

    flat: list[Any] = field(default_factory=list)


@dataclass(eq=False)
class PickledObject:
    """What loading would get by calling `maker` with `args`, and would then give its `state`."""

    maker: Any
    args: Any
    state: Any = None
    flat: list[Any] = field(default_factory=list)
    """What would be added to it, if it is a kind of list or dict."""


_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_EMPTY = {"EMPTY_LIST": list, "EMPTY_DICT": PickledDict, "EMPTY_SET": PickledSet}
_LITERALS = frozenset(
    "BININT BININT1 BININT2 LONG1 LONG4 BINFLOAT SHORT_BINUNICODE BINUNICODE BINUNICODE8 "  # noqa: SIM905
    "SHORT_BINBYTES BINBYTES BINBYTES8 BYTEARRAY8".split()
)
_TAKEN = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "APPEND": 1, "SETITEM": 2, "POP": 1, "BUILD": 1}
_TAKEN |= {"STACK_GLOBAL": 2, "REDUCE": 2, "NEWOBJ": 2, "NEWOBJ_EX": 3, "BINPERSID": 1}
"""How many values each instruction takes from the stack."""
_TAKE_TO_MARK = frozenset(("TUPLE", "FROZENSET", "APPENDS", "SETITEMS", "ADDITEMS", "POP_MARK"))


def read_pickle(data: bytes) -> Any:
    """Numbers, strings, bytes, tuples and lists are themselves. All else is a class of this module.

    The result may hold itself, as the value may have.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: list[Any] = []
    try:
        for opcode, argument, _ in pickletools.genops(data):
            name = opcode.name
            if name in _LITERALS:
                stack.append(argument)
            elif name == "MEMOIZE":
                memo.append(stack[-1])
            elif name in ("BINGET", "LONG_BINGET"):
                stack.append(memo[argument or 0])
            elif name == "MARK":
                marks.append(len(stack))
            elif name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            elif name in _EMPTY:
                stack.append(_EMPTY[name]())
            elif name in _TAKEN or name in _TAKE_TO_MARK:
                start = len(stack) - _TAKEN[name] if name in _TAKEN else marks.pop()
                taken, stack[start:] = stack[start:], []
                _apply(name, taken, stack)
            elif name not in ("PROTO", "FRAME", "STOP", "READONLY_BUFFER"):
                raise UnreadablePickle(name)
        return stack.pop()
    except (ValueError, IndexError, AttributeError, TypeError, OverflowError) as error:
        raise UnreadablePickle(str(error)) from None


def _apply(name: str, taken: list[Any], stack: list[Any]) -> None:
    if name.startswith("TUPLE"):
        stack.append(tuple(taken))
    elif name == "FROZENSET":
        stack.append(PickledSet(taken))
    elif name == "STACK_GLOBAL":
        if [type(part) for part in taken] != [str, str]:
            raise UnreadablePickle(name)
        stack.append(PickledName(*taken))
    elif name in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
        stack.append(PickledObject(taken[0], taken[1]))
    elif name == "BINPERSID":
        stack.append(PickledObject(None, ()))
    elif name == "BUILD":
        stack[-1].state = taken[0]
    elif not name.startswith("POP"):
        (stack[-1] if type(stack[-1]) is list else stack[-1].flat).extend(taken)
