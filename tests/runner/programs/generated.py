"""Generates small programs, and compares their calls run here with the same calls run on a hive.

    python generated.py FIRST_SEED COUNT

Each program is defined twice under different names, so that the two runs share nothing.
"""

import random
import re
import sys

import hive
from tasksupport import CannotTravel

PRELUDE = "import abc, collections, dataclasses, enum, functools, socket, threading, typing"

# In a template, $ is the new name and # a random number. <n> is an earlier int, <L> a list, <f> a
# function from int to int, and <C> a class whose instances have `value(n)`.
NUMBERS = ["$ = #"]
LISTS = ["$ = [#, #]", "$ = <L>", "$_box = {'in': [#]}\n$ = $_box['in']"]
FUNCTIONS = [
    "def $(n): return n + <n>",
    "def $(n): return <f>(n) * # - <f>(n + 1)",
    "def $(n, k=#, *, m=<n>): return n * k + m",
    "def $(n):\n global $_count\n $_count += n\n return $_count\n$_count = #",
    "def $(n):\n <L>.append(n)\n return sum(<L>)",
    "def $(n, seen=<L>):\n seen.append(n)\n return len(seen) + len(<L>)",
    "$ = lambda n: sum(<f>(k) for k in range(n % 3)) + <n>",
    "$ = functools.partial(lambda a, n: a - <f>(n), #)",
    "@functools.cache\ndef $(n): return <f>(n) + <n>",
    "@functools.lru_cache(2)\ndef $(n): return # if n <= 0 or n > 20 else $(n - 1) + 1",
    "@functools.singledispatch\ndef $(n): return 0\n$.register(int, lambda n: <f>(n) + #)",
    "def $_wrap(f):\n calls = []\n @functools.wraps(f)\n def inner(n):\n  calls.append(n)\n"
    "  return f(n) + len(calls)\n return inner\n@$_wrap\ndef $(n): return <f>(n)",
    "def $_make(total):\n def add(n):\n  nonlocal total\n  total += n\n return add, lambda: total\n"
    "$_add, $_get = $_make(#)\ndef $(n):\n $_add(n)\n return $_get()",
    "def $(n):\n $.calls += 1\n return $.calls + n\n$.calls = #",
    "$_lock = threading.RLock()\ndef $(n):\n with $_lock: return <f>(n)",
    "$_socket = socket.socket()\ndef $(n): return n + ($_socket is None)",
    "def $(n): return <C>().value(n)",
    "$_one = <C>()\ndef $(n): return $_one.value(n) + isinstance($_one, <C>)",
    "$_table = {0: <f>, 1: <f>}\ndef $(n): return $_table[n % 2](n)",
    "$_none = object()\ndef $(n, m=$_none): return n + (m is $_none)",
    "class $_E(enum.IntFlag):\n A = 1\n B = 2\n BOTH = 3\ndef $(n): return $_E(n % 4) & $_E.BOTH",
    "def $(n):\n class Local:\n  k = <n>\n return Local.k + n",
]
CLASSES = [
    "class $:\n def value(self, n): return <f>(n) + #",
    "class $(<C>):\n def value(self, n): return super().value(n) + <n>",
    "class $(<C>):\n uses = #\n def value(self, n):\n  $.uses += 1\n  return $.uses + n",
    "class $(<C>):\n log = <L>\n def value(self, n):\n  self.log.append(n)\n  return len(<L>)",
    "class $:\n @functools.cached_property\n def k(self): return #\n"
    " def value(self, n): return self.k * n",
    "@dataclasses.dataclass(frozen=True)\nclass $:\n k: int = #\n"
    " def value(self, n): return self.k + n + (self == type(self)())",
    "class $:\n __slots__ = ('__k',)\n def __init__(self): self.__k = #\n"
    " def value(self, n): return self.__k + n + hasattr(self, '__dict__')",
    "class $_Base(abc.ABC):\n @abc.abstractmethod\n def k(self): ...\n"
    " def value(self, n): return self.k() + n\nclass $($_Base):\n def k(self): return <n>",
    "class $_Meta(type):\n def __init__(cls, *a): <L>.append(#)\n"
    "class $(metaclass=$_Meta):\n @classmethod\n def value(cls, n): return sum(<L>) + n",
    "class $_Peer: k = #\nclass $:\n peer = $_Peer\n"
    " def value(self, n): return self.peer.k + (self.peer.back is $)\n$_Peer.back = $",
    "class $(typing.NamedTuple):\n k: int = #\n def value(self, n): return self[0] + n",
    "class $(typing.Generic[typing.TypeVar('T')]):\n @staticmethod\n def value(n): return <f>(n)",
]
CALLS = [
    "call(<f>, #)",
    "call(lambda n: <f>(n) + <n>, #)",
    "call(lambda one: (one.value(#), isinstance(one, <C>)), <C>())",
    "(call(lambda cls: type(cls()), <C>) is <C>, type(call(<C>)) is <C>)",
    "call(lambda f, g: f(#) + g(#), lambda n: <f>(n), lambda n: n + <n>)",
]
MARKS = {"n": NUMBERS, "L": LISTS, "f": FUNCTIONS, "C": CLASSES}


def generate(seed):
    """Returns the definitions and the steps, in which every name starts with `P_`."""
    chance, names = random.Random(seed), {mark: [] for mark in MARKS}

    def fill(template, name=""):
        text = re.sub("<(.)>", lambda mark: chance.choice(names[mark[1]]), template)
        return re.sub("#", lambda _: str(chance.randrange(9)), text).replace("$", name)

    definitions = []
    for number, mark in enumerate([*MARKS, *chance.choices("nLffffCC", k=10)]):
        name = f"P_{number}x"
        definitions.append(
            fill(chance.choice(MARKS[mark] if names[mark] else MARKS[mark][:1]), name)
        )
        names[mark].append(name)
    steps = []
    for number in range(12):
        if chance.random() < 0.2:
            steps.append(f"{chance.choice(names['n'])} = {100 + number}")
        steps.append(f"answers.append({fill(chance.choice(CALLS))})")
    return definitions, steps


def run(program, prefix, call):
    """Returns the answers up to the first call that was refused, and why that was."""
    namespace = vars(sys.modules["__main__"])
    namespace.update(call=call, answers=[])
    try:
        for statement in (PRELUDE, *program[0], *program[1]):
            exec(statement.replace("P_", prefix), namespace)
    except CannotTravel as error:
        return namespace["answers"], str(error)
    return namespace["answers"], None


def main(first, count):
    compared = refused = 0
    with hive.Executor() as pool:
        for seed in range(first, first + count):
            program = generate(seed)
            here, _ = run(program, f"here{seed}_", lambda f, *args: f(*args))
            there, why = run(program, f"there{seed}_", lambda *call: pool.submit(*call).result())
            named = why is None or ("the global there" in why and "_socket" in why)
            if there != (here[: len(there)] if why else here) or not named:
                text = "\n".join(program[0] + program[1])
                sys.exit(f"seed {seed}:\n{text}\nhere:  {here}\nthere: {there}\n{why}")
            compared, refused = compared + len(there), refused + bool(why)
    print(compared, refused)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
