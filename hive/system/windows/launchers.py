"""Launchers as .exe files, since `subprocess` finds no other kind by its bare name."""

import os
import sys
from collections.abc import Sequence

from ..files import remove_tree, rename

PROGRAMS, PYTHON, SITE_PACKAGES = "Scripts", "python.exe", "Lib/site-packages"

_STUBS = {"win32": "t32.exe", "win-amd64": "t64.exe", "win-arm64": "t64-arm.exe"}


def write_launcher(path: str, code: str, python: str) -> None:
    """As pip does: distlib's stub, a line that names the interpreter, and an archive to run."""
    import io
    import sysconfig
    import zipfile
    from importlib.resources import files

    if os.path.basename(path).lower() in ("python", "pythonw"):
        return
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as contents:
        contents.writestr("__main__.py", code)
    stub = files("distlib").joinpath(_STUBS[sysconfig.get_platform()]).read_bytes()
    beside = os.path.join(os.path.dirname(python), PYTHON)  # and never pythonw.exe
    line = f'#!"{beside}"\n' if python else f"#!<launcher_dir>\\{PYTHON}\n"
    with open(f"{path}.exe", "wb") as file:
        file.write(stub + line.encode() + archive.getvalue())


def offer_python(folder: str, names: Sequence[str]) -> list[str]:
    """Otherwise `python3` would be the program that advertises the Microsoft Store."""
    for name in set(names) - {"python"}:
        with open(os.path.join(folder, f"{name}.cmd"), "w") as file:
            file.write(f"@{PYTHON} %*\n")
    return [os.path.dirname(sys.executable), folder]


def share_folder(folder: str, path: str) -> None:
    """It is copied, since making a link takes a right that most users lack."""
    import shutil

    def copy(source: str, target: str) -> None:
        shutil.copystat(source, shutil.copyfile(source, target))  # Bytecode depends on the time.

    draft = f"{path}-{os.urandom(4).hex()}"
    try:
        shutil.copytree(folder, draft, copy_function=copy)
        rename(draft, path)
    except OSError:
        remove_tree(draft)
        if not os.path.isdir(path):
            raise
