"""Finds, without running it, the files and folders that a source file may use."""

import ast
import glob
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum, auto

from hive.bundle.scanning.scope import HERE, UNKNOWN, Scope, children, joined, variable


class Use(StrEnum):
    """What code does with a path."""

    MENTION = auto()
    """It may be a path at all. If it is, it may be read."""
    READ = auto()
    LIST = auto()
    """It is a glob pattern, and a match that is missing would go unnoticed."""
    APPEND = auto()
    WRITE = auto()
    FOLDER = auto()
    """It is made, or put on sys.path, or is only the start of other paths."""
    COMMAND = auto()
    """It is a command line."""


PathReferences = dict[str, list[str]]
"""Texts by their `Use`. They may hold HERE and UNKNOWN."""

_READERS = re.compile(r"open|read|load|parse|from_?(file|csv|txt)|connect|file$|^Path$", re.I)
_WRITERS = re.compile(
    r"(save|savez|savez_compressed|savetxt|savefig|savemat|imsave|imwrite|tofile|dump|touch"
    r"|to_(csv|json|parquet|pickle|excel|feather|html|netcdf)|write_\w+|\w*FileHandler|basicConfig)"
)
_PATH_METHODS = {"write_text", "write_bytes", "touch", "mkdir", "open"}
"""Their path is the object, and not an argument."""
_COMMANDS = re.compile(r"subprocess\.\w+|os\.(system|popen)|shlex\.split")
_MESSAGES = re.compile(r"print|debug|info|warn|warning|error|exception|write|\w+Error|split")
_LISTERS = {"listdir": "*", "scandir": "*", "iterdir": "*", "walk": "**/*"}
_BUILDERS = {"Path", "PurePath", "PosixPath", "join", "joinpath", "with_name", "with_suffix"}
_BUILDERS |= {"str", "fspath", "abspath", "realpath", "normpath", "dirname", "format"}
_BUILDERS |= {"resolve", "absolute", "as_posix", "expanduser"}
_NOT_A_PATH = re.compile(r"^[\s/~]|[\n\r\t<>|]|\s$|://|(\s\S+){6}")

_Context = Use | tuple[str] | None
"""What is done with an expression's value: a use, or assigning it to a variable, or nothing."""


def paths_in(roots: Iterable[ast.AST], scope: Scope) -> PathReferences:
    finder = _PathFinder(scope)
    finder.visit(roots)
    found = {use: sorted(filter(_could_be(use), texts)) for use, texts in finder.found.items()}
    return {use.value: texts for use, texts in found.items() if texts}


def mentioned(texts: Iterable[str]) -> PathReferences:
    """For code of which only the string constants are known."""
    usable = (text for text in texts if len(text) < 256 and HERE not in text)
    return {Use.MENTION.value: sorted(set(filter(_could_be(Use.MENTION), usable)))}


def _could_be(use: Use) -> Callable[[str], object]:
    if use is Use.COMMAND:
        return lambda text: text.strip(UNKNOWN)
    return lambda text: (
        text.strip(f"{UNKNOWN}/") and HERE not in text[1:] and not _NOT_A_PATH.search(text)
    )


class _PathFinder:
    """Goes through a tree, and notes each whole expression that may be a path, with its use."""

    def __init__(self, scope: Scope) -> None:
        self.found: dict[Use, set[str]] = defaultdict(set)
        self._scope = scope
        self._pending: list[tuple[ast.AST, _Context, bool]] = []
        self._values: dict[str, set[str]] = defaultdict(set)
        self._uses: dict[str, set[_Context]] = defaultdict(set)

    def visit(self, roots: Iterable[ast.AST]) -> None:
        self._push(roots, Use.MENTION)
        while self._pending:
            self._step(*self._pending.pop())
        for name, texts in self._values.items():
            # Its uses were noted where they are. Another module may import it, and read it too.
            self.found[Use.MENTION if self._may_be_read(name, set()) else Use.FOLDER] |= texts

    def _may_be_read(self, name: str, seen: set[str]) -> bool:
        seen.add(name)
        uses = self._uses[name] - {None, Use.FOLDER}
        return not uses or any(
            (use[0] not in seen and len(seen) < 100 and self._may_be_read(use[0], seen))
            if isinstance(use, tuple)
            else use not in (Use.WRITE, Use.APPEND)
            for use in uses
        )

    def _push(self, nodes: Iterable[ast.AST], context: _Context, is_part: bool = False) -> None:
        self._pending += [(node, context, is_part) for node in nodes]

    def _step(self, node: ast.AST, context: _Context, is_part: bool) -> None:
        """`is_part` says that the node is a piece of a path that has been noted whole."""
        match node:
            case ast.Constant(value):
                if isinstance(value, str) and not is_part:
                    self._note(node, context)
            case ast.Name() | ast.Attribute():
                self._step_into_variable(node, context, is_part)
            case ast.Call():
                self._step_into_call(node, context, is_part)
            case ast.JoinedStr() | ast.BinOp(_, ast.Div() | ast.Add() | ast.Mod()):
                if not is_part:
                    self._note(node, context)
                self._push(children(node), context, True)
            case ast.FormattedValue(value):
                self._push([value], context, True)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self._push([value], (name,) if (name := variable(target)) else Use.MENTION)
            case ast.For(target, values) if name := variable(target):
                self._push([values], (name,))
                self._push([*node.body, *node.orelse], Use.MENTION)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items) | ast.BoolOp(_, items):
                self._push(items, context)
            case ast.IfExp(test, yes, no):
                self._push([test], None)
                self._push([yes, no], context, is_part)
            case ast.Subscript(table, index):
                self._push([table], context, is_part)
                self._push([index], None)
            case ast.Compare() | ast.Expr() | ast.Assert() | ast.Raise():
                self._push(children(node), None)
            case ast.Dict(keys, values):
                self._push(values, Use.MENTION)
                self._push((key for key in keys if key and _has_suffix(key)), Use.MENTION)
            case _:
                self._push(children(node), Use.MENTION)

    def _step_into_variable(
        self, node: ast.Name | ast.Attribute, context: _Context, is_part: bool
    ) -> None:
        if (name := variable(node)) in self._scope.assigned and isinstance(node.ctx, ast.Load):
            self._uses[name].add(context)
            if not is_part:
                self._note(node, context)
        if isinstance(node, ast.Attribute):
            self._push([node.value], Use.MENTION if context is None else context, True)

    def _step_into_call(self, call: ast.Call, context: _Context, is_part: bool) -> None:
        name = variable(call.func).lstrip(".")
        owner = [call.func.value] if isinstance(call.func, ast.Attribute) else []
        arguments = [*call.args, *(k.value for k in call.keywords if k.arg != "help")]
        if not name:
            self._push([call.func, *arguments], Use.MENTION)
        elif name in _BUILDERS and self._scope.texts(call) != [UNKNOWN]:
            if not is_part:
                self._note(call, context)
            self._push([*owner, *arguments], context, True)
        elif name in _LISTERS or name in ("glob", "iglob", "rglob"):
            self.found[Use.LIST].update(self._patterns(call, name, owner))
            self._push([*owner, *arguments], Use.LIST, True)
        else:
            use = self._use_in(call, name)
            on_object = name in _PATH_METHODS and not self._is_function(call, name)
            self._push(owner, use if on_object or use is Use.READ else Use.MENTION)
            self._push(arguments, None if on_object else use)

    def _is_function(self, call: ast.Call, name: str) -> bool:
        """Whether it is `open(path)` or `gzip.open(path)`, and not `path.open()`."""
        if name not in ("open", "mkdir"):
            return False
        return bool(call.args) and not _mode(call.args[0])

    def _use_in(self, call: ast.Call, name: str) -> Use | None:
        if name in ("mkdir", "makedirs", "chdir"):
            return Use.READ if name == "chdir" else Use.FOLDER
        if _WRITERS.fullmatch(name):
            return Use.WRITE
        if _READERS.search(name):
            modes = [*call.args[:2], *(k.value for k in call.keywords if k.arg == "mode")]
            letters = "".join(map(_mode, modes))
            return Use.WRITE if {*letters} & {*"wx"} else Use.APPEND if "a" in letters else Use.READ
        meanings = self._scope.meanings(call.func)
        if any(map(_COMMANDS.fullmatch, meanings)):
            return Use.COMMAND
        if any(meaning.startswith("sys.path.") for meaning in meanings):
            return Use.FOLDER
        return None if _MESSAGES.fullmatch(name) else Use.MENTION

    def _patterns(self, call: ast.Call, name: str, owner: list[ast.expr]) -> Iterator[str]:
        texts, meanings = self._scope.texts, self._scope.meanings(call.func)
        given = [*call.args, *(k.value for k in call.keywords if k.arg != "recursive")]
        if name in _LISTERS:
            on_object = (
                owner if name == "iterdir" or not (given or "os.listdir" in meanings) else []
            )
            folders = texts(where[0]) if (where := on_object or given) else ["."]
            known = (glob.escape(folder) for folder in folders if folder != UNKNOWN)
            yield from (posixpath.join(folder, _LISTERS[name]) for folder in known)
        elif given and (not owner or meanings & {"glob.glob", "glob.iglob"}):
            start = [k.value for k in call.keywords if k.arg == "root_dir"]
            yield from joined(texts(start[0]) if start else [""], texts(given[0]))
        elif given:
            folders = [glob.escape(folder) + "/**" * (name == "rglob") for folder in texts(*owner)]
            yield from joined(folders, texts(given[0]))

    def _note(self, node: ast.expr, context: _Context) -> None:
        if isinstance(context, tuple):
            self._values[context[0]].update(self._scope.texts(node))
        elif context:
            self.found[context].update(self._scope.texts(node))


def _mode(node: ast.expr) -> str:
    """The node's text, if it is a mode in which files are opened."""
    match node:
        case ast.Constant(str(text)) if re.fullmatch(r"[rwax][bt+]{0,2}([:|]\w*)?", text):
            return text[0]
    return ""


def _has_suffix(node: ast.expr) -> bool:
    return not isinstance(node, ast.Constant) or "." in str(node.value)
