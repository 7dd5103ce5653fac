"""Finds, without running it, the modules, subtask scripts and paths that some code names."""

import ast
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hive.bundle.scanning.path_references import PathReferences, mentioned, paths_in
from hive.bundle.scanning.scope import UNKNOWN, Scope, children

_SPAWNERS = {"tasksupport.spawn", "tasksupport.map"}
_IMPORTERS = {"importlib.import_module", "__import__", "tasksupport.import_", "tasksupport.import"}
_IMPORTERS |= {"runpy.run_module", "pkgutil.resolve_name", "pkgutil.get_data"}
_IMPORTERS |= {
    f"importlib.resources.{name}"
    for name in ("files", "path", "read_text", "read_binary", "open_text", "open_binary")
}
_PATH_ADDERS = {"sys.path.insert", "sys.path.append", "sys.path.extend", "site.addsitedir"}
_METADATA = re.compile(r"importlib[._]metadata\.\w+|pkg_resources\.get_distribution")
_STATEMENT = r"(?:^|[;:])[ \t]*(?:lazy[ \t]+)?"
"""What may come before `import` or `from`. Python 3.15 has `lazy`."""


class References(NamedTuple):
    """What a piece of code names. It is made of lists and dicts, so that JSON can hold it."""

    imports: list[str]
    """Dotted names, with the dots of a relative import. They may hold UNKNOWN."""
    subtasks: list[tuple[str, int, bool]]
    """A script; its line; and whether it is a plain literal, with no handler for its absence."""
    search_folders: list[str]
    """What it adds to sys.path."""
    distributions: list[str]
    """Those whose metadata it asks for."""
    paths: PathReferences


def no_references() -> References:
    return References([], [], [], [], {})


def parse(source: bytes | str, filename: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # the task shows them when it runs
        try:
            return ast.parse(source, filename)
        except (ValueError, RecursionError, MemoryError) as error:
            raise SyntaxError(str(error) or "too deeply nested") from error


def in_tree(tree: ast.Module, filename: str, only: Sequence[ast.AST] = ()) -> References:
    """With `only`, paths are looked for in just those nodes of the tree."""
    nodes = list(_nodes_that_run(tree))
    scope, found = Scope(nodes, filename), no_references()
    for node in nodes:
        if isinstance(node, ast.Import):
            found.imports.extend(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            found.imports.extend(from_import(module, [alias.name for alias in node.names]))
        elif isinstance(node, ast.Call) and (node.args or node.keywords):
            _note_call(node, scope, nodes, found)
        elif isinstance(node, ast.AugAssign | ast.Assign):
            target = node.target if isinstance(node, ast.AugAssign) else node.targets[0]
            target = target.value if isinstance(target, ast.Subscript) else target
            if isinstance(target, ast.Attribute) and "sys.path" in scope.meanings(target):
                added = (n for n in ast.walk(node.value) if isinstance(n, ast.List))
                found.search_folders.extend(text for each in added for text in scope.texts(each))
    found.imports[:] = dict.fromkeys(found.imports)
    return found._replace(paths=paths_in(only or [tree], scope))


def in_text(text: str) -> References:
    """A looser search, for source that only another version of Python, or Cython, can parse."""
    found = no_references()
    for match in re.finditer(_STATEMENT + r"c?import[ \t]+([\w., \t]+)", text, re.MULTILINE):
        found.imports.extend(part.split()[0] for part in match[1].split(",") if part.strip())
    pattern = _STATEMENT + r"from[ \t]+([\w.]+)[ \t]+c?import[ \t]*(\([^()]*\)|[^;\n]*)"
    for match in re.finditer(pattern, text, re.MULTILINE):
        found.imports.extend(from_import(match[1], re.findall(r"\w+", match[2])))
    for match in re.finditer(r"""\bimport_(?:module)?\(\s*["']([^"'\n]+)["']""", text):
        _note_by_name(match[1], found)
    for match in re.finditer(r"""\b(?:spawn|map|with_name)\(\s*["']([^"'\n]+)["']""", text):
        found.subtasks.append((match[1], 0, False))
    return found._replace(paths=mentioned(s for _, s in re.findall(r"""(["'])(.*?)\1""", text)))


def from_import(module: str, names: Sequence[str]) -> list[str]:
    """The modules that `from module import names` may import."""
    return [module, *(module + "." * (not module.endswith(".")) + name for name in names)]


def _nodes_that_run(tree: ast.AST) -> Iterator[ast.AST]:
    """All but what is only there for a type checker."""
    nodes = [tree]
    for node in nodes:  # The list grows.
        yield node
        match node:
            case ast.Name() | ast.Constant():
                pass
            case ast.If(ast.Name("TYPE_CHECKING") | ast.Attribute(_, "TYPE_CHECKING"), _, other):
                nodes += other
            case _:
                nodes += children(node)


def _note_call(call: ast.Call, scope: Scope, nodes: list[ast.AST], found: References) -> None:
    function, arguments = scope.meanings(call.func), call.args
    if "functools.partial" in function and arguments:
        function, arguments = scope.meanings(arguments[0]), arguments[1:]
    named = [keyword.value for keyword in call.keywords if keyword.arg in ("script", "name")]
    if not (given := [*arguments, *named]):
        return
    if function & _SPAWNERS:
        literal = isinstance(given[0], ast.Constant) and len(function) == 1
        certain = literal and not scope.rebound(call.func) and not _is_guarded(call, nodes)
        names = (text for text in scope.texts(given[0]) if UNKNOWN not in text)
        found.subtasks.extend((name, call.lineno, certain) for name in names)
    elif function & _IMPORTERS:
        own = isinstance(given[0], ast.Name) and given[0].id in ("__name__", "__package__")
        for text in () if own else scope.texts(given[0]):
            _note_by_name(text, found)
    elif function & _PATH_ADDERS:
        found.search_folders.extend(scope.texts(given[-1]))
    elif any(map(_METADATA.fullmatch, function)):
        found.distributions.extend(text for text in scope.texts(given[0]) if UNKNOWN not in text)


def _note_by_name(name: str, found: References) -> None:
    if not name.endswith(".py"):
        found.imports.append(name.strip("/").replace("/", ".").partition(":")[0])
    elif UNKNOWN not in name:
        found.subtasks.append((name, 0, False))


def _is_guarded(call: ast.Call, nodes: list[ast.AST]) -> bool:
    for node in nodes:
        if isinstance(node, ast.Try | ast.TryStar) and node.handlers:
            if node.lineno <= call.lineno < node.handlers[0].lineno:
                return True
        elif isinstance(node, ast.With):
            inside = node.lineno <= call.lineno <= (node.end_lineno or 0)
            if inside and re.search("suppress|raises", ast.dump(node.items[0])):
                return True
    return False
