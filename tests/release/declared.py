"""Prints, as JSON, the Python names and the commands that the installed Hive declares.

It is run as a script, by a release when that is recorded and by today's code when it is tested.
"""

import inspect
import json
import re
import runpy
import sys
import typing
from types import FunctionType

import typer.core

import hive
import tasksupport

PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__await__"}
NOT_CONSTRUCTED = {"Client", "AsyncClient", "AsyncFuture", "Handle", "Shared"}
"""Users get these from a call, so their constructors are private."""
PASSED_ON = {"hive.Executor.map": ["timeout", "chunksize"]}
"""What a function takes through `**`, where no TypedDict says so."""


def python_names():
    found = {}
    for module in (hive, tasksupport):
        for name in module.__all__:
            found |= describe(f"{module.__name__}.{name}", getattr(module, name))
    return found | describe("tasksupport.import", getattr(tasksupport, "import"))


def describe(path, value):
    if inspect.isroutine(value):
        return {path: {"call": signature(path, value)}}
    cls = value if isinstance(value, type) else type(value)
    own = {}
    if cls is value:
        own["bases"] = [base.__name__ for base in cls.__mro__[1:-1] if is_public(base)]
        if cls.__name__ not in NOT_CONSTRUCTED and inspect.isfunction(cls.__init__):
            own["call"] = signature(path, cls.__init__, bound=True)
    found = {path: own}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        is_slot = inspect.ismemberdescriptor(member)
        is_pythons = issubclass(cls, Exception) and hasattr(Exception, name)
        if (name[0] == "_" and name not in PROTOCOLS) or is_pythons or is_slot:
            continue
        found[f"{path}.{name}"] = about = {}
        if name not in PROTOCOLS and isinstance(member, FunctionType | staticmethod):
            bound = not isinstance(member, staticmethod)
            about["call"] = signature(f"{path}.{name}", getattr(cls, name), bound)
    return found


def is_public(cls):
    package = cls.__module__.partition(".")[0]
    return package not in ("hive", "tasksupport") or cls.__name__ in sys.modules[package].__all__


def signature(path, function, bound=False):
    """`positional` lists names in order, with "" for one that cannot be given by keyword."""
    parameters = list(inspect.signature(function).parameters.values())[bound:]
    call = {"async": inspect.iscoroutinefunction(function), "positional": [], "keywords": []}
    call |= {"any_positional": False, "any_keyword": False, "defaults": {}, "required": []}
    for position, parameter in enumerate(parameters):
        name, kind = parameter.name, parameter.kind
        if kind is parameter.VAR_POSITIONAL:
            call["any_positional"] = True
        elif kind is parameter.VAR_KEYWORD:
            names = PASSED_ON.get(path) or unpacked(function, parameter.annotation)
            call["keywords"] += names or []
            call["any_keyword"] = names is None
        else:
            if kind is parameter.POSITIONAL_ONLY:
                call["positional"].append("")
                name = f"argument {position + 1}"
            else:
                call["keywords"].append(name)
                call["positional"] += [name] * (kind is parameter.POSITIONAL_OR_KEYWORD)
            if parameter.default is parameter.empty:
                call["required"].append(name)
            else:
                call["defaults"][name] = repr(parameter.default)
    return call


def unpacked(function, annotation):
    """The keys in `**options: Unpack[SomeTypedDict]`."""
    if isinstance(annotation, str) and annotation.startswith("Unpack["):
        annotation = eval(annotation, inspect.unwrap(function).__globals__)
    if typing.get_origin(annotation) is typing.Unpack:
        return list(typing.get_args(annotation)[0].__annotations__)
    return None


def commands():
    """Starts the `hive` command, and looks at its parser instead of letting it parse."""
    groups = []
    typer.core.TyperGroup.main = lambda group, *args, **kwargs: groups.append(group)
    runpy.run_module("hive", run_name="__main__")
    return dict(walk(groups[0], "hive", None))


def walk(command, path, parent):
    context = command.context_class(command, parent=parent, **command.context_settings)
    parameters = command.get_params(context)
    arguments = [each for each in parameters if each.param_type_name == "argument"]
    options = [each for each in parameters if each.param_type_name == "option"]
    endless = any(each.nargs < 0 for each in arguments)
    about = {
        "least_arguments": sum(each.required for each in arguments),
        "most_arguments": None if endless else len(arguments),
        "options_after_arguments": context.allow_interspersed_args,
        "options": {},
    }
    hints = typing.get_type_hints(command.callback)
    for each in options:
        for name in each.opts + each.secondary_opts:
            about["options"][name] = option(each, hints.get(each.name))
    yield path, about
    for name in command.list_commands(context) if hasattr(command, "list_commands") else ():
        yield from walk(command.get_command(context, name), f"{path} {name}", context)


def value_kind(hint):
    if inner := typing.get_args(hint):  # as in `int | None` and `list[int]`
        return value_kind(inner[0])
    return {int: "integer", float: "number"}.get(hint, "text")


def option(parameter, hint):
    default = parameter.default
    if parameter.is_flag:
        default = bool(default)
    elif default in (None, (), []):
        # A default that is applied later, after looking at a variable, is only in the help.
        stated = re.search(r"\[default: (\d[\w.]*|\S+/\w+)[];]", parameter.help or "")
        default = stated and stated[1]
    else:
        default = f"{default:g}" if isinstance(default, float) else str(default)
    bounds = getattr(parameter, "type", parameter)  # Versions of typer differ in where these are.
    return {
        "takes": "nothing" if parameter.is_flag else value_kind(hint),
        "default": default,
        "repeatable": parameter.multiple,
        "required": parameter.required,
        "least": getattr(bounds, "min", None),
        "most": getattr(bounds, "max", None),
        "synonyms": parameter.opts,
    }


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "commands": commands()}))
