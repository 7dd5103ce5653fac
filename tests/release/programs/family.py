"""A parent whose subtasks take and return every sort of value.

While it is recorded, all its subtasks end but the last, which hangs or fails as the second
argument says. When it is tested, the parent runs again and reports what the others left.
"""

import enum
import sys
from dataclasses import dataclass
from types import MappingProxyType

import shapes
import stage

import tasksupport
from tasksupport import CannotTravel, CurrentTask, TaskError, share, spawn


@dataclass(frozen=True)
class Point:
    x: int
    y: int

    def sum(self):
        return self.x + self.y


class Colour(enum.Enum):
    RED = 1


class Refused(Exception):
    def __init__(self, who, *, code):
        super().__init__(f"{who} refused")
        self.code = code


def triple(number):
    return 3 * number


def adder(amount):
    return lambda number: number + amount


def public_api():
    functions = "finalize spawn map as_completed share import_ TaskError CannotTravel CurrentTask"
    methods = [CurrentTask.save, CurrentTask.progress]
    return [getattr(tasksupport, name) for name in functions.split()] + methods


def refuse():
    raise Refused("lab", code=7)


def last(how):
    stage.hang_if_recording() if how == "hang" else stage.fail_if_recording()
    return stage.NAME


STEPS = {
    "plain": lambda *values: values,
    "instances": lambda point, box: (Point(point.y, point.x), box, Colour.RED),
    "functions": lambda function, closure: (triple, adder(function(1) + closure(1))),
    "large": lambda data: data * 2,
    "half": lambda letter: letter * 40_000,
    "handles": lambda first, rest: len(first) + len(rest["second"]),
    "mapping": lambda text, proxy: text[0] + proxy["key"],
    "shared": lambda table, text: [share({"cube": table[3] * 3}), share(text.upper())],
    "exception": lambda: Refused("desk", code=3),
    "raises": refuse,
    "api": public_api,
    "last": last,
}
PLAIN = (None, True, 2**70, -1.5, 2j, "año", b"\xff", {"a", "b", "c"}, {"k": [1, (2,)]})


def parent(how):
    def step(name, *args):
        return spawn("family.py", "step", how, name, *args)

    halves = step("half", "x"), step("half", "y")
    handles = {
        "plain": step("plain", *PLAIN),
        "same again": step("plain", *PLAIN),
        "instances": step("instances", Point(1, 2), shapes.Box(3)),
        "functions": step("functions", triple, adder(10)),
        "large": step("large", b"z" * 70_000),
        "handles": step("handles", halves[0], {"second": halves[1]}),
        # Plain pickle refuses a mapping proxy, so this id is a hash of the pickled arguments.
        "mapping": step("mapping", halves[0], MappingProxyType({"key": "!"})),
        "shared": step("shared", share({3: 9}), share("text")),
        "exception": step("exception"),
        "api": step("api"),
        "foreign": spawn("foreign.py"),
    }
    if how == "hang":  # `hive retry` would run a failed subtask again.
        handles["raises"] = step("raises")
    list(tasksupport.as_completed(handles.values()))
    report = {"last": step("last", how).result()}
    for name, handle in handles.items():
        try:
            report[name] = describe(name, handle.result())
        except CannotTravel as error:
            report[name] = f"CannotTravel: {error}"
        except TaskError as error:
            report[name] = [error.type, describe("exception", error.__cause__)]
    return report


def describe(name, value):
    """What the test needs to know of a value, as JSON can say it."""
    match name:
        case "plain" | "same again":
            return value == PLAIN
        case "instances":
            return [value == (Point(2, 1), shapes.Box(3), Colour.RED), value[0].sum()]
        case "functions":
            return [function(5) for function in value]
        case "large":
            return value == b"z" * 140_000
        case "exception":
            return [type(value) is Refused, str(value), value.code]
        case "api":
            return value == public_api()
        case "foreign":
            return [value.text, value.shout() if hasattr(value, "shout") else None]
    return value


if sys.argv[1:2] == ["parent"]:
    tasksupport.finalize(parent(sys.argv[2]))
else:
    _, how, name, *args = CurrentTask.args
    stage.note_start(f"{how} {name}")
    tasksupport.finalize(STEPS[name](*args))
