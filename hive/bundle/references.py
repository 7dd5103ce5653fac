"""Finds, without running it, the modules and subtask scripts that a source file names."""

import ast
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from hive.bundle.scope import Scope

_SPAWNERS = {"tasksupport.spawn", "tasksupport.map"}
_IMPORTERS = {"importlib.import_module", "__import__", "tasksupport.import_", "tasksupport.import"}
_STATEMENT = r"(?:^|[;:])[ \t]*(?:lazy[ \t]+)?"
"""What may come before `import` or `from`. Python 3.15 has `lazy`."""


class ImportReference(NamedTuple):
    """A module that a file imports. `level` counts the dots of a relative import."""

    module: str
    level: int = 0


class SubtaskReference(NamedTuple):
    """A script that a file may start as a subtask."""

    script: str
    line: int
    certain: bool
    """It is a plain literal, and no handler is ready for the script to be missing."""


Reference = ImportReference | SubtaskReference


def parse(source: bytes, filename: str) -> ast.Module:
    """Raises SyntaxError for whatever this Python would refuse to run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the task shows them when it runs
        try:
            compile(source, filename, "exec", dont_inherit=True)
            return ast.parse(source, filename)
        except (ValueError, RecursionError, MemoryError) as error:
            raise SyntaxError(str(error) or "too deeply nested") from error


def in_tree(tree: ast.Module, filename: str) -> Iterator[Reference]:
    nodes = list(ast.walk(tree))
    scope = Scope(nodes, filename)
    guarded = [
        range(node.lineno, node.handlers[0].lineno)
        for node in nodes
        if isinstance(node, ast.Try | ast.TryStar) and node.handlers
    ] + [
        range(node.lineno, (node.end_lineno or 0) + 1)
        for node in nodes
        if isinstance(node, ast.With) and re.search("suppress|raises", ast.dump(node.items[0]))
    ]
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (ImportReference(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from _from_import("." * node.level + (node.module or ""), node.names)
        elif isinstance(node, ast.Call):
            yield from _in_call(node, scope, not any(node.lineno in lines for lines in guarded))


def in_text(text: str) -> Iterator[Reference]:
    """A looser search, for source that only another version of Python can parse."""
    for found in re.finditer(_STATEMENT + r"import[ \t]+([\w., \t]+)", text, re.MULTILINE):
        yield from (
            ImportReference(part.split()[0]) for part in found[1].split(",") if part.strip()
        )
    pattern = _STATEMENT + r"from[ \t]+([\w.]+)[ \t]+import[ \t]*(\([^()]*\)|[^;\n]*)"
    for found in re.finditer(pattern, text, re.MULTILINE):
        yield from _from_import(found[1], [ast.alias(n) for n in re.findall(r"\w+", found[2])])
    for found in re.finditer(r"""\bimport_(?:module)?\(\s*["']([^"'\n]+)["']""", text):
        yield from _by_name(found[1])
    for found in re.finditer(r"""\b(?:spawn|map|with_name)\(\s*["']([^"'\n]+)["']""", text):
        yield SubtaskReference(found[1], 0, certain=False)


def _from_import(module: str, names: list[ast.alias]) -> Iterator[ImportReference]:
    base = module.lstrip(".")
    level = len(module) - len(base)
    yield ImportReference(base, level)
    yield from (ImportReference(f"{base}.{alias.name}".lstrip("."), level) for alias in names)


def _by_name(name: str) -> Iterator[Reference]:
    if name.endswith(".py"):
        yield SubtaskReference(name, 0, certain=False)
    else:
        yield from _from_import(name.strip("/").replace("/", "."), [])


def _in_call(call: ast.Call, scope: Scope, unguarded: bool) -> Iterator[Reference]:
    function, arguments = scope.meanings(call.func), call.args
    if "functools.partial" in function and arguments:
        function, arguments = scope.meanings(arguments[0]), arguments[1:]
    named = [keyword.value for keyword in call.keywords if keyword.arg in ("script", "name")]
    if not (first := [*arguments, *named][:1]):
        return
    if function & _SPAWNERS:
        literal = isinstance(first[0], ast.Constant)
        certain = unguarded and literal and len(function) == 1 and not scope.rebound(call.func)
        yield from (SubtaskReference(text, call.lineno, certain) for text in scope.texts(first[0]))
    elif function & _IMPORTERS:
        for text in scope.texts(first[0]):
            yield from _by_name(text)
