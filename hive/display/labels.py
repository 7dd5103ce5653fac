"""Labels a task by its input, which `read_pickle` reads without loading it."""

from typing import Any

from hive.display.pickles import (
    PickledDict,
    PickledName,
    PickledObject,
    UnreadablePickle,
    read_pickle,
)
from hive.display.values import (
    LABEL_CHARACTERS,
    NotJson,
    Words,
    argument_words,
    joined,
    name_of,
    plain_value,
    unwrapped,
    value_words,
)
from hive.wire.tasks import ID_PART_BYTES, root_index


def task_label(
    task: bytes, args: bytes, title: str, script: str = "", is_call: bool = False
) -> str:
    """`title` is the job's, which labels a task that has no input. `script` is a subtask's own."""
    arguments = unwrapped(_read(args))
    if script:
        return joined(_call_words(script, arguments))
    if not isinstance(arguments, tuple):
        return numbered(task)
    if is_call:
        return joined(_function_words(arguments)) or numbered(task)
    if len(arguments) == 1:
        return joined(_item_words(unwrapped(arguments[0])))
    return joined(argument_words(arguments)) or title


def task_input(args: bytes, label: str) -> object:
    """A root task's item as `hive map` prints it, if that is small and plain, or else its label."""
    arguments = unwrapped(_read(args))
    if not (isinstance(arguments, tuple) and arguments):
        return label
    try:
        return plain_value(arguments[0] if len(arguments) == 1 else arguments)
    except NotJson:
        return label


def numbered(task: bytes) -> str:
    """For a task whose input is not at hand. Tasks are numbered from 0."""
    return f"{'a subtask of ' * (len(task) > ID_PART_BYTES)}task {root_index(task)}"


def _read(data: Any) -> Any:
    """None for a value that is too large to travel with its task, and so is only a blob's name."""
    try:
        return read_pickle(data) if isinstance(data, bytes) else None
    except UnreadablePickle:
        return None


def _item_words(item: Any) -> Words:
    """A row is `NAME=VALUE NAME=VALUE`, and text has no quotes, as on a command line."""
    if isinstance(item, PickledDict) and item.flat:
        for index, (name, value) in enumerate(item.pairs()):
            yield " " if index else ""
            yield from _bare_words(name)
            yield "="
            yield from _bare_words(unwrapped(value))
    else:
        yield from _bare_words(item)


def _bare_words(value: Any) -> Words:
    if isinstance(value, str) and value.strip():
        yield value[: LABEL_CHARACTERS + 1]
    else:
        yield from value_words(value)


def _function_words(call: tuple[Any, ...]) -> Words:
    """`tasksupport._pool` gives the layout of a call."""
    match call:
        case _, packed, _, arguments, *_:
            packed, arguments = _read(packed), _read(arguments)
            function = _read(packed[1]) if isinstance(packed, tuple) and packed[1:] else None
        case function, *arguments:  # as release 0.1.0 stored it
            function = _read(function)
        case _:
            return
    match arguments:
        case args, named:
            pass
        case _:
            args = named = None
    calls = [(function, args, named)]
    match function, args:
        case PickledName("hive.client.api.chunks", "run_chunk"), (inner, [_, *_] as chunk):
            calls = [(inner, each, None) for each in chunk]
        case PickledObject(PickledName(_, "BatchedCalls"), ([(_, _, _), *_] as batch, *_)), _:
            calls = list(batch)  # joblib's
    function, args, named = calls[0]
    if function is not None:
        yield from _call_words(_function_name(function), args, named)
        yield f" and {len(calls) - 1:,} more" if calls[1:] else ""


def _function_name(function: Any) -> str:
    """scikit-learn wraps each function in an object of its own."""
    state = function.state if isinstance(function, PickledObject) else None
    wrapped = state.get("function") if isinstance(state, PickledDict) else None
    return name_of(wrapped or function)


def _call_words(name: str, args: Any, named: Any = None) -> Words:
    yield f"{name}("
    yield from argument_words(args, named) if isinstance(args, tuple | list) else "…"
    yield ")"
