"""Reads the references out of each kind of code: source, compiled modules and live functions."""

import ast
import dis
import linecache
import marshal
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from importlib.util import MAGIC_NUMBER, decode_source
from types import CodeType

from hive.bundle.scanning import references
from hive.bundle.scanning.path_references import mentioned
from hive.bundle.scanning.references import References
from hive.bundle.storage.archive import open_source
from hive.limits import MIB
from tasksupport._functions import nested_code

MAX_SCANNED_BYTES = 16 * MIB
"""Larger source files are generated data, and parsing them whole would take gigabytes."""
POSSIBLY = "?"
"""Before a name that is an import only if such a module can be found."""
_PYC_HEADER_BYTES = 16


def read_source(path: str) -> bytes:
    with open_source(path) as file:
        return file.read(MAX_SCANNED_BYTES)


def as_text(source: bytes) -> str:
    source = source.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return decode_source(source)
    except (SyntaxError, ValueError, LookupError):
        return source.decode(errors="replace")


def in_file(path: str, content: bytes) -> References:
    if path.endswith(".pyc") and (code := code_in_pyc(content)):
        return _in_bytecode(code)
    if path.endswith((".pyc", ".so", ".pyd")):
        return _in_binary(path, content)
    try:
        return references.in_tree(references.parse(content, path), os.path.basename(path))
    except (SyntaxError, RecursionError):
        return references.in_text(as_text(content))


def code_in_pyc(content: bytes) -> CodeType | None:
    """None if it is damaged, or from another version of Python."""
    if content.startswith(MAGIC_NUMBER):
        with suppress(ValueError, EOFError, TypeError):
            if isinstance(code := marshal.loads(content[_PYC_HEADER_BYTES:]), CodeType):
                return code
    return None


def in_function(code: CodeType) -> References:
    """A function of the running program. A notebook's has its source only in `linecache`."""
    found = _in_bytecode(code)
    name = os.path.basename(code.co_filename)
    with suppress(SyntaxError, RecursionError):
        tree, definitions = _definitions("".join(linecache.getlines(code.co_filename)))
        if own := definitions.get((code.co_name, code.co_firstlineno)):
            whole = references.in_tree(tree, name, only=own)
            by_name = references.in_tree(ast.Module([ast.Expr(n) for n in own], []), name)  # type: ignore[arg-type]
            return by_name._replace(imports=found.imports + by_name.imports, paths=whole.paths)
    return found


@lru_cache(maxsize=4)
def _definitions(source: str) -> tuple[ast.Module, dict[tuple[str, int], list[ast.AST]]]:
    """The tree, and its functions by the name and first line that their code has."""
    tree = references.parse(source, "")
    found: dict[tuple[str, int], list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(each.lineno for each in (node, *node.decorator_list))
            found.setdefault((node.name, first), []).append(node)
        elif isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
    return tree, found


def _in_bytecode(outer: CodeType) -> References:
    found, texts = references.no_references(), list[str]()
    for code in nested_code(outer):
        texts += _strings(code.co_consts)
        loaded: list[object] = [0, None]
        for instruction in dis.get_instructions(code):
            if instruction.opname.startswith(("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON")):
                loaded = [loaded[1], instruction.argval]
            elif instruction.opname == "IMPORT_NAME":
                level, names = loaded
                module = "." * (level if isinstance(level, int) else 0) + instruction.argval
                found.imports.extend(references.from_import(module, _strings([names])))
    return found._replace(paths=mentioned(texts))


def _strings(constants: Iterable[object]) -> list[str]:
    flat = (each for c in constants for each in (c if isinstance(c, tuple | frozenset) else [c]))
    return [each for each in flat if isinstance(each, str)]


def _in_binary(path: str, content: bytes) -> References:
    """An extension holds the names of the modules that it imports among its other strings.

    Cython may compress them, so its source is read instead where that is at hand.
    """
    stem = os.path.join(os.path.dirname(path), os.path.basename(path).partition(".")[0])
    for source in (f"{stem}.pyx", f"{stem}.py"):
        if os.path.isfile(source):
            return references.in_text(as_text(read_source(source)))
    names = set(re.findall(rb"(?<![ -~])[A-Za-z_][\w.]{1,99}(?![ -~])", content))
    found = references.no_references()
    found.imports.extend(sorted(POSSIBLY + name.decode() for name in names))
    return found
