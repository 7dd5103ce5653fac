"""Defines a script's class ahead of its turn, when the script reads an argument of that class.

A script often starts with `args = CurrentTask.args` and defines its classes further down. Such a
script is compiled with a guard around each definition. When an argument needs a class, the
definitions that it depends on run at once, and their guards skip them later. So each runs once.
"""

import ast
import builtins
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from tasksupport._pickling import CannotTravel

_ALREADY_RUN = "__hive_already_run__"
"""A global of the script, which the guards read: the numbers of the statements that ran early."""
_FUNCTIONS = ast.FunctionDef | ast.AsyncFunctionDef
_CREATION_HOOKS = ("__init_subclass__", "__set_name__", "__new__")
_IMPORTS = ast.Import | ast.ImportFrom


class _Statement:
    """A statement at the top level of the script, or under its `__main__` guard."""

    def __init__(self, node: ast.stmt) -> None:
        self.node = node
        self.movable = _is_definition(node)
        immediate = list(_evaluated_at_once(node))
        self.binds = {name for each in immediate for name in _bound_by(each)}
        if isinstance(node, ast.ClassDef | _FUNCTIONS):
            self.binds = {node.name}
        self.reads = _names_read(immediate)
        """The names that it needs when it runs."""
        self.mentions = _names_read(list(ast.walk(node)))
        """Also those in the bodies of its functions."""
        self.computes_with = _names_read(list(_evaluated_at_once(node, declarations=False)))
        """Those that it reads, apart from bases, decorators and annotations."""
        self.is_called = isinstance(node, _FUNCTIONS) or any(
            isinstance(each, _FUNCTIONS) and each.name in _CREATION_HOOKS for each in immediate
        )
        """A definition that needs it may also run its code."""
        self.changes = {name for each in immediate for name in _possibly_changed_by(each)}


class EarlyClasses:
    """One run of a script whose definitions can be brought forward."""

    def __init__(self, path: str, namespace: dict[str, Any]) -> None:
        self.code, self._statements, self._flags = _compile_with_guards(path)
        self._namespace = namespace
        self._already_run: set[int] = set()
        namespace[_ALREADY_RUN] = self._already_run

    def define(self, name: str) -> bool:
        """Runs the definition of that class. False if no later statement surely defines it."""
        line = self._current_line()
        ahead = {
            number: statement
            for number, statement in enumerate(self._statements)
            if (statement.node.end_lineno or 0) >= line and number not in self._already_run
        }
        if not any(name in each.binds and each.movable for each in ahead.values()):
            return False
        for number in self._plan(name, ahead):
            module = ast.Module([ahead[number].node], [])
            code = compile(module, self.code.co_filename, "exec", self._flags, dont_inherit=True)
            self._already_run.add(number)
            exec(code, self._namespace)
        return True

    def _current_line(self) -> int:
        for innermost in sys._current_frames().values():
            frame: FrameType | None = innermost
            while frame is not None:
                if frame.f_code is self.code and frame.f_globals is self._namespace:
                    return frame.f_lineno
                frame = frame.f_back
        return sys.maxsize

    def _plan(self, name: str, ahead: dict[int, _Statement]) -> list[int]:
        """The statements to run now. Raises if running them early could change what they do."""
        last = min(n for n, each in ahead.items() if name in each.binds and each.movable)
        chosen = {last}
        needed, mentioned = set(ahead[last].reads), set(ahead[last].mentions)
        computed_with = set(ahead[last].computes_with)
        for number in sorted((n for n in ahead if n < last), reverse=True):
            statement = ahead[number]
            # What the class's methods use comes too if it is cheap, for `__hash__` and the like.
            wanted = statement.binds & (mentioned if _is_inert(statement.node) else needed)
            movable = statement.movable and number != min(ahead)
            if wanted and movable and not statement.binds & self._rebound(statement):
                chosen.add(number)
                called = statement.is_called and statement.binds & needed
                needed |= statement.mentions if called else statement.reads
                computed_with |= statement.computes_with
                mentioned |= statement.mentions
                continue
            changed = statement.changes & computed_with - vars(builtins).keys()
            if conflicts := statement.binds & needed | changed:
                raise CannotTravel(
                    f"The script reads a value of its class {name} before it has defined that "
                    f"class, which cannot be defined sooner because it uses {min(conflicts)} "
                    f"(line {statement.node.lineno}). Define the class before reading the value."
                )
        return sorted(chosen)

    def _rebound(self, statement: _Statement) -> set[str]:
        """Names that have a value which the statements in between must still see."""
        return set() if isinstance(statement.node, _IMPORTS) else set(self._namespace)


@lru_cache(maxsize=64)
def _compile_with_guards(path: str) -> tuple[CodeType, list[_Statement], int]:
    import __future__

    with open(path, "rb") as file:
        tree = ast.parse(file.read(), path)
    statements: list[_Statement] = []
    _add_guards(tree.body, statements)
    code = compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)
    return code, statements, code.co_flags & __future__.annotations.compiler_flag


def _add_guards(body: list[ast.stmt], statements: list[_Statement]) -> None:
    for position, node in enumerate(body):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            _add_guards(node.body, statements)
            continue
        statements.append(_Statement(node))
        if statements[-1].movable:
            already_run = ast.Name(_ALREADY_RUN, ast.Load())
            test = ast.Compare(ast.Constant(len(statements) - 1), [ast.NotIn()], [already_run])
            body[position] = ast.copy_location(ast.If(test, [node], []), node)


def _is_definition(node: ast.stmt) -> bool:
    if isinstance(node, ast.Assign):
        return all(isinstance(target, ast.Name) for target in node.targets)
    if isinstance(node, ast.AnnAssign):
        return isinstance(node.target, ast.Name)
    if isinstance(node, ast.ImportFrom):
        return node.module != "__future__"
    return isinstance(node, ast.ClassDef | _FUNCTIONS | ast.Import)


def _is_inert(node: ast.stmt) -> bool:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        return isinstance(node.value, ast.Constant)
    return isinstance(node, _FUNCTIONS) and not node.decorator_list


def _evaluated_at_once(node: ast.AST, declarations: bool = True) -> Iterator[ast.AST]:
    """The parts of a statement, without the bodies of its functions."""
    yield node
    left_out = ["body"] if isinstance(node, _FUNCTIONS | ast.Lambda) else []
    if not declarations:
        left_out += ["bases", "decorator_list", "annotation", "returns"]
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and field not in left_out:
                yield from _evaluated_at_once(child, declarations)


def _names_read(nodes: list[ast.AST]) -> set[str]:
    return {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)}


def _bound_by(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif isinstance(node, ast.ClassDef | _FUNCTIONS | ast.MatchAs | ast.MatchStar) and node.name:
        yield node.name


def _possibly_changed_by(node: ast.AST) -> Iterator[str]:
    """`config["k"] = 1` and `random.seed(1)` change what `config` and `random` give."""
    target: ast.AST
    if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
        target = node
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        target = node.value
    else:
        return
    yield from _names_read(list(ast.walk(target)))
