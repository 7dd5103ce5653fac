"""What differs between systems is all in hive/system."""

import ast

import pytest

from tests.test_names import MODULES

OF_ONE_SYSTEM = {
    *("sys.platform", "os.name", "os.uname", "platform.system"),
    *("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"),
    *("_winapi", "msvcrt", "portalocker", "pywintypes", "win32api", "winreg"),
    *(f"system.{folder}" for folder in ("linux", "macos", "posix", "windows")),
}
ALLOWED = {
    "hive/runner/fork_server.py": {"sys.platform", "system.posix"},
    "hive/runner/quick_exit.py": {"system.posix"},
    "tasksupport/_system_names.py": {"os.name", "sys.platform"},
}
"""The fork server runs only on Linux, and tasksupport may import nothing of `hive`."""


def system_specific(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names.add(f"{node.value.id}.{node.attr}")
        elif isinstance(node, ast.Import):
            names.update(each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            names.update(f"{node.module}.{each.name}" for each in node.names)
    names = [f"{name.removeprefix('hive.')}." for name in names]
    return {each for each in OF_ONE_SYSTEM if any(name.startswith(f"{each}.") for name in names)}


@pytest.mark.parametrize(
    "code",
    [
        "x = os.name == 'nt'",
        "from sys import platform",
        "import fcntl",
        "from hive.system.posix import files",
        "from ..system import windows",
    ],
)
def test_a_check_of_the_system_is_noticed(code):
    assert system_specific(ast.parse(code))


def test_only_hive_system_asks_which_system_this_is():
    outside = (name for name in MODULES if not name.startswith("hive/system/"))
    found = {name: used for name in outside if (used := system_specific(MODULES[name]))}
    assert found == ALLOWED
