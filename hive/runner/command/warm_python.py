"""Runs `python FILE`, `python -m MODULE` and `python -c CODE` in the runner's own process."""

import os
import sys
from functools import lru_cache
from importlib.machinery import BuiltinImporter, ModuleSpec, SourceFileLoader
from importlib.util import find_spec
from types import CodeType, ModuleType

from .python_line import PythonLine

_HONOURED_FLAGS = frozenset("u")
"""A task's output is sent as it is written anyway. Other flags act when Python starts."""
_NOT_SOURCE = (".pyc", ".zip", ".pyz", ".whl", ".egg")


def can_run_warm(line: PythonLine) -> bool:
    if not _HONOURED_FLAGS.issuperset(line.flags):
        return False
    return line.kind != "file" or (os.path.isfile(line.target) and not _is_packed(line.target))


def first_on_path(line: PythonLine) -> str:
    """What plain Python puts in `sys.path[0]`."""
    if line.kind == "file":
        return os.path.dirname(os.path.realpath(line.target))
    return os.getcwd() if line.kind == "module" else ""


def prepare_main(line: PythonLine, arguments: list[str], main: ModuleType) -> CodeType:
    """Sets `sys.argv` and the names of `__main__`, and returns the code to run in it."""
    names = vars(main)
    names.pop("__file__", None)
    names.pop("__cached__", None)
    names["__loader__"] = BuiltinImporter
    if line.kind == "code":
        sys.argv = ["-c", *arguments]
        return _compiled(line.target, "<string>")
    if line.kind == "file":
        sys.argv = [line.target, *arguments]
        path = os.path.join(os.getcwd(), line.target)
        with open(path, "rb") as file:
            code = _compiled(file.read(), path)
        cached = None
        names.update(__file__=path, __loader__=SourceFileLoader("__main__", path))
    else:
        sys.argv = ["-m", *arguments]  # while its packages are imported
        spec, code = _find_module(line.target)
        sys.argv[0], cached = spec.origin or "", spec.cached
        names.update(
            __file__=spec.origin, __loader__=spec.loader, __package__=spec.parent, __spec__=spec
        )
    if sys.version_info < (3, 15):
        names["__cached__"] = cached
    return code


@lru_cache(maxsize=16)
def _compiled(source: str | bytes, path: str) -> CodeType:
    return compile(source, path, "exec", dont_inherit=True)


def _is_packed(path: str) -> bool:
    """Whether it is bytecode or an archive, which only a real interpreter runs."""
    if path.endswith(".py"):
        return False
    import zipfile

    return path.endswith(_NOT_SOURCE) or zipfile.is_zipfile(path)


def _find_module(name: str) -> tuple[ModuleSpec, CodeType]:
    if name.startswith("."):
        raise ImportError("Relative module names not supported")
    if name.endswith(".py") and os.path.isfile(name):
        raise ImportError(f"{name} is a file. Leave out either -m, or the .py of its name")
    spec = find_spec(name)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {name}", name=name)
    if spec.submodule_search_locations is not None:
        spec = find_spec(f"{name}.__main__")
        if spec is None:
            raise ImportError(
                f"No module named {name}.__main__; "
                f"{name!r} is a package and cannot be directly executed"
            )
    code = getattr(spec.loader, "get_code", lambda name: None)(spec.name)
    if code is None:
        raise ImportError(f"No code object available for {spec.name}")
    return spec, code
