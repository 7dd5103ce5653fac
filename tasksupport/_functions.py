"""Pickles a function that cannot be imported: its code, its closure and the globals that it uses.

cloudpickle does this too, but it separates closures that share a variable, evaluates deferred
annotations, and cannot leave the globals out for a pool's worker, which has its own.
"""

import dis
import sys
import types
from collections.abc import Iterator
from functools import lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from tasksupport._pickling import CannotTravel, Reduced, within

_GLOBAL_OPERATIONS = frozenset(
    {"LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
)
_ATTRIBUTES = (
    "__name__",
    "__qualname__",
    "__module__",
    "__doc__",
    "__defaults__",
    "__kwdefaults__",
)
_LAZY_IMPORT = getattr(types, "LazyImportType", None)
REMEMBERED_CODE = 4096
"""More functions than a program sends. It only bounds the caches that are keyed by code."""


def reduce_function(function: FunctionType, namespace: object, copied: dict[str, Any]) -> Reduced:
    """`namespace` must load as the dict of its globals, to which `copied` is then added."""
    attributes = {name: getattr(function, name) for name in _ATTRIBUTES}
    if annotations := annotations_of(function):
        attributes["__annotations__"] = annotations
    if parameters := getattr(function, "__type_params__", None):
        attributes["__type_params__"] = parameters
    state = within("function", (attributes, vars(function), within("global", copied)))
    arguments = function.__code__, namespace, function.__closure__, _submodules(function)
    return _function, arguments, state, None, None, _set_function_state


def _function(code: CodeType, namespace: dict[str, Any], closure: Any, submodules: object) -> Any:
    """Unpickling `submodules` has imported them, which is all that they are there for."""
    return FunctionType(code, namespace, None, None, closure)


def _set_function_state(function: FunctionType, state: Any) -> None:
    attributes, own, copied = state[1]
    for name, value in attributes.items():
        setattr(function, name, value)
    vars(function).update(own)
    function.__globals__.update(copied[1])


def reduce_cell(cell: CellType) -> Reduced:
    """A cell is made empty and filled afterwards, since it may hold the function that holds it."""
    return _cell, (), within("function", _contents(cell)), None, None, _set_cell_state


def _cell() -> CellType:
    return CellType()


def _set_cell_state(cell: CellType, state: Any) -> None:
    for value in state[1]:
        cell.cell_contents = value


def _contents(cell: CellType) -> tuple[object, ...]:
    try:
        return (cell.cell_contents,)
    except ValueError:
        return ()


def closure_of(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: value for name, cell in cells for value in _contents(cell)}


def globals_of(function: FunctionType) -> dict[str, Any]:
    namespace = function.__globals__
    names = global_names(function.__code__)
    return {name: read_global(namespace, name) for name in names if name in namespace}


def is_lazy_import(value: object) -> bool:
    return type(value) is _LAZY_IMPORT


def read_global(namespace: dict[str, Any], name: str) -> Any:
    """Its value as a function would see it, which means carrying out a `lazy import`."""
    value = namespace[name]
    if not is_lazy_import(value):
        return value
    try:
        return value.resolve()
    except Exception as error:
        raise CannotTravel(f"The lazy import of the global {name} fails: {error!r}.") from error


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@lru_cache(maxsize=REMEMBERED_CODE)
def global_names(code: CodeType) -> dict[str, bool]:
    """The globals that the code uses, each with whether it assigns to it."""
    names: dict[str, bool] = {}
    for each in nested_code(code):
        for instruction in dis.get_instructions(each):
            if instruction.opname in _GLOBAL_OPERATIONS:
                name = instruction.argval
                names[name] = names.get(name) or instruction.opname == "STORE_GLOBAL"
    return names


@lru_cache(maxsize=REMEMBERED_CODE)
def mentioned_names(code: CodeType) -> tuple[str, ...]:
    """The names of the globals, attributes and modules in the code."""
    return tuple(dict.fromkeys(name for each in nested_code(code) for name in each.co_names))


@lru_cache(maxsize=REMEMBERED_CODE)
def words_in_strings(code: CodeType) -> tuple[str, ...]:
    import re

    texts = [c for each in nested_code(code) for c in each.co_consts if isinstance(c, str)]
    return tuple(dict.fromkeys(re.findall(r"\w+", " ".join(texts))))


def assigned_globals(function: object) -> set[str]:
    """The globals that it assigns to, itself or through the functions of its module."""
    functions, assigned = [getattr(function, "func", function)], set()
    for each in functions:  # The list grows.
        if isinstance(each, FunctionType):
            for name, assigns in global_names(each.__code__).items():
                called = each.__globals__.get(name)
                if assigns:
                    assigned.add(name)
                elif isinstance(called, FunctionType) and called.__globals__ is each.__globals__:
                    functions += [] if called in functions else [called]
    return assigned


def _submodules(function: FunctionType) -> tuple[ModuleType, ...]:
    """After `import xml.dom` the function holds only `xml`, but needs `xml.dom` imported."""
    values = (*globals_of(function).values(), *closure_of(function).values())
    modules = [value for value in values if isinstance(value, ModuleType)]
    held = len(modules)
    lazy = tuple(getattr(sys, "lazy_modules", ())) if modules else ()
    for package in modules:  # The list grows as submodules are found.
        if "__path__" not in vars(package):
            continue
        for name in mentioned_names(function.__code__):
            full_name = f"{package.__name__}.{name}"
            if any(f"{each}.".startswith(f"{full_name}.") for each in lazy):
                getattr(package, name, None)
            module = vars(package).get(name)
            loaded = isinstance(module, ModuleType) and sys.modules.get(full_name) is module
            if loaded and module not in modules:
                modules.append(sys.modules[full_name])
    return tuple(modules[held:])


def annotations_of(owner: Any) -> dict[str, Any]:
    """From Python 3.14 they are evaluated on demand, and may name what does not exist."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format, get_annotations

        try:
            return get_annotations(owner, format=Format.FORWARDREF)
        except Exception:
            return get_annotations(owner, format=Format.STRING)
    own = vars(owner).get("__annotations__") if isinstance(owner, type) else owner.__annotations__
    return own if isinstance(own, dict) else {}
