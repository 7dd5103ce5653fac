"""Works out from constants alone what the names and expressions in a source file stand for."""

import ast
import posixpath
import re
from collections.abc import Iterable

HERE = "\0"
"""Stands for the folder of the file being read, at the start of a path built from `__file__`."""
UNKNOWN = "\1"
"""Stands for a piece of text that is known only when the code runs."""

_PATH_MAKERS = {"pathlib.Path", "pathlib.PurePath", "pathlib.PosixPath", "os.path.join"}
_SAME_PATH = {"str", "os.fspath", "os.path.abspath", "os.path.realpath", "os.path.normpath"}
_CURRENT_FOLDER = {"os.getcwd", "pathlib.Path.cwd", "pathlib.Path"}
_WITH_DEFAULT = {"os.getenv", "os.environ.get"}
_CONSTANTS = {"os.sep": "/", "os.path.sep": "/", "os.pardir": "..", "os.curdir": "."}
_BRACE_FIELD = re.compile(r"\{[^{}]*\}")
_PERCENT_FIELD = re.compile(r"%(\(\w+\))?[-#0 +\d.]*[a-zA-Z]")
_MAX_TEXTS = 64
"""An expression that may be more strings than this counts as unknown too."""
_MAX_DEPTH = 40
"""Names can refer to each other without end, so working out a constant gives up this deep."""
_MAX_PATH = 1024


class Scope:
    """Everything that each name is bound to anywhere in the file."""

    def __init__(self, nodes: list[ast.AST], filename: str) -> None:
        self._filename = filename
        self._imported: dict[str, set[str]] = {}
        self.assigned: dict[str, list[ast.expr]] = {}
        """By variable. An attribute of any object goes by its name after a dot."""
        self._defined: set[str] = set()
        self._known: dict[str, list[str]] = {}
        self._depth = 0
        for node in nodes:
            if isinstance(node, ast.stmt | ast.arg | ast.comprehension):
                self._note(node)

    def _note(self, node: ast.AST) -> None:
        match node:
            case (
                ast.Assign([target], value)
                | ast.AnnAssign(target, _, ast.expr() as value)
                | ast.For(target, value)
                | ast.comprehension(target, value)
            ):
                if name := variable(target):
                    self.assigned.setdefault(name, []).append(value)
            case ast.Import(names):
                for alias in names:
                    if alias.asname:
                        self._imported.setdefault(alias.asname, set()).add(alias.name)
            case ast.ImportFrom("tasksupport", [ast.alias("*")]):
                for name in ("spawn", "map", "import_"):
                    self._imported.setdefault(name, set()).add(f"tasksupport.{name}")
            case ast.ImportFrom(module, names):
                for alias in names:
                    meanings = self._imported.setdefault(alias.asname or alias.name, set())
                    meanings.add(f"{module}.{alias.name}")
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.arg(name):
                self._defined.add(name)

    def rebound(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and (node.id in self._defined or node.id in self.assigned)

    def meanings(self, node: ast.expr, depth: int = 0) -> set[str]:
        """The dotted names that an expression may stand for."""
        match node:
            case ast.Name(name):
                found = set(self._imported.get(name, {name}))
                for value in self.assigned.get(name, ())[:8] if depth < 2 else ():
                    found |= self.meanings(value, depth + 2)
                return found
            case ast.Attribute(owner, name) | ast.Call(
                ast.Name("getattr"), [owner, ast.Constant(str(name))]
            ) if depth < 8:
                deeper = depth + (not isinstance(owner, ast.Name))
                return {f"{meaning}.{name}" for meaning in self.meanings(owner, deeper)}
        return set()

    def texts(self, node: ast.expr) -> list[str]:
        """The strings and paths that an expression may be, as far as constants tell."""
        self._depth += 1
        try:
            found = self._texts(node) if self._depth < _MAX_DEPTH else [UNKNOWN]
        finally:
            self._depth -= 1
        return [text if len(text) <= _MAX_PATH else UNKNOWN for text in dict.fromkeys(found)]

    def _texts(self, node: ast.expr) -> list[str]:
        match node:
            case ast.Constant(str(text)):
                return [UNKNOWN if HERE in text else text]
            case ast.Name("__file__"):
                return [f"{HERE}/{self._filename}"]
            case ast.Name(name):
                return self._variable(name)
            case ast.JoinedStr(pieces):
                return self._in_a_row(pieces)
            case ast.BinOp(left, ast.Add(), right):
                return self._in_a_row([left, right])
            case ast.BinOp(left, ast.Div(), right):
                return joined(self.texts(left), self.texts(right))
            case ast.BinOp(ast.Constant(str(template)), ast.Mod(), _):
                return [_PERCENT_FIELD.sub(UNKNOWN, template)]
            case ast.FormattedValue(value, -1, None) | ast.NamedExpr(_, value):
                return self.texts(value)
            case ast.IfExp(_, yes, no):
                return self._any_of([yes, no])
            case ast.List(each) | ast.Tuple(each) | ast.Set(each) | ast.Dict(_, each):
                return self._any_of(each)
            case ast.BoolOp(_, each):
                return self._any_of(each)
            case ast.Subscript(table, index):
                return self._item(table, index)
            case ast.Attribute(path, "parent"):
                return _parents(self.texts(path))
            case ast.Attribute(_, name):
                constants = [_CONSTANTS[each] for each in self.meanings(node) & _CONSTANTS.keys()]
                return constants or self._variable(f".{name}")
            case ast.Call(function, arguments):
                return self._of_function(function, arguments) or self._of_method(node)
        return [UNKNOWN]

    def _variable(self, name: str) -> list[str]:
        if name not in self._known:
            self._known[name] = [UNKNOWN]  # for a value that refers to the variable itself
            values = self._any_of(self.assigned.get(name, []))
            self._known[name] = [*values, UNKNOWN] if name in self._defined else values
        return self._known[name]

    def _item(self, table: ast.expr, index: ast.expr) -> list[str]:
        match table, index:
            case ast.Attribute(path, "parents"), ast.Constant(int(levels)) if levels < _MAX_DEPTH:
                paths = self.texts(path)
                for _ in range(levels + 1):
                    paths = _parents(paths)
                return paths
            case ast.Call(split, [path]), ast.Constant(0) if "os.path.split" in self.meanings(
                split
            ):
                return _parents(self.texts(path))
            case _, ast.Constant(0) if own := self.meanings(table) & {"sys.argv", "sys.path"}:
                return [HERE if "sys.path" in own else f"{HERE}/{self._filename}"]
        return self.texts(table)

    def _of_function(self, function: ast.expr, arguments: list[ast.expr]) -> list[str]:
        meanings = self.meanings(function)
        if not arguments:
            return ["."] if meanings & _CURRENT_FOLDER else []
        if "os.path.dirname" in meanings:
            return _parents(self.texts(arguments[0]))
        if meanings & _WITH_DEFAULT:
            return [*self._any_of(arguments[1:]), UNKNOWN]
        if meanings & _PATH_MAKERS or meanings & _SAME_PATH:
            return self._joined(arguments)
        return []

    def _of_method(self, call: ast.Call) -> list[str]:
        match call:
            case ast.Call(ast.Attribute(path, "resolve" | "absolute" | "as_posix" | "expanduser")):
                return self.texts(path)
            case ast.Call(ast.Attribute(path, "joinpath"), parts):
                return self._joined([path, *parts])
            case ast.Call(ast.Attribute(path, "with_name"), [sibling]):
                return joined(_parents(self.texts(path)), self.texts(sibling))
            case ast.Call(ast.Attribute(path, "with_suffix"), [suffix]):
                stems = [posixpath.splitext(text)[0] for text in self.texts(path)]
                return _bounded(stem + end for stem in stems for end in self.texts(suffix))
            case ast.Call(ast.Attribute(template, "format")):
                return [_BRACE_FIELD.sub(UNKNOWN, text) for text in self.texts(template)]
        return [UNKNOWN]

    def _joined(self, parts: list[ast.expr]) -> list[str]:
        paths = self.texts(parts[0])
        for part in parts[1:]:
            paths = joined(paths, self.texts(part))
        return paths

    def _in_a_row(self, pieces: list[ast.expr]) -> list[str]:
        texts = [""]
        for piece in pieces:
            ends = _bounded(self.texts(piece))
            texts = _bounded(start + end for start in texts for end in ends)
        return [re.sub(f"{UNKNOWN}+", UNKNOWN, text) for text in texts]

    def _any_of(self, nodes: list[ast.expr]) -> list[str]:
        return list(dict.fromkeys(text for node in nodes for text in self.texts(node))) or [UNKNOWN]


def children(node: ast.AST) -> list[ast.AST]:
    """As `ast.iter_child_nodes`, without operators and the like, and twice as quick."""
    found = []
    for name in node._fields:
        value = getattr(node, name, None)
        if type(value) is list:
            found += [each for each in value if isinstance(each, ast.AST)]
        elif isinstance(value, ast.AST) and value._fields:
            found.append(value)
    return found


def variable(node: ast.AST) -> str:
    """The key in `Scope.assigned` of a name or an attribute. Empty for anything else."""
    if isinstance(node, ast.Name):
        return node.id
    return f".{node.attr}" if isinstance(node, ast.Attribute) else ""


def joined(folders: list[str], names: list[str]) -> list[str]:
    return _bounded(
        name if name.startswith(HERE) else posixpath.join(folder, name)
        for folder in _bounded(folders)
        for name in _bounded(names)
    )


def _bounded(texts: Iterable[str]) -> list[str]:
    found = list(dict.fromkeys(texts))
    if len(found) <= _MAX_TEXTS:
        return found
    return [*found[: _MAX_TEXTS - 1], posixpath.commonprefix(found) + UNKNOWN]


def _parents(paths: list[str]) -> list[str]:
    return [_parent(path) for path in paths]


def _parent(path: str) -> str:
    if path in (HERE, ".") or path.endswith(".."):
        return f"{path}/.."
    return posixpath.dirname(path) or (UNKNOWN if UNKNOWN in path else ".")
