"""The script that a drone starts, under any interpreter, whether or not that has Hive installed.

Hive is loaded under a private name, so this package and `system` use relative imports. The name
`hive` stays free for the task, and nothing else that is installed beside Hive is visible to it.
"""

import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_HIVE = "_hive_own"
_PACKAGE = f"{_HIVE}.runner"


def _boot() -> None:
    if not sys.flags.safe_path:
        del sys.path[0]
    # `packages` is a folder with the drone's own tasksupport and cloudpickle, and nothing else.
    packages, *arguments = sys.argv[1:]
    found = PathFinder.find_spec("tasksupport")
    ours = os.path.realpath(os.path.join(packages, "tasksupport", "__init__.py"))
    sys.path.insert(0, packages)
    if found and os.path.realpath(found.origin or "") == ours:
        del sys.path[0]
        import_module("tasksupport")
    else:
        import_module("tasksupport")
        # The folder stays at the end of the path, for cloudpickle and multiprocessing's children.
        sys.path.append(sys.path.pop(0))

    package = sys.modules[_HIVE] = ModuleType(_HIVE)
    package.__spec__ = ModuleSpec(_HIVE, None, is_package=True)
    package.__path__ = [os.path.dirname(os.path.dirname(__file__))]
    client_packages = import_module(f"{_PACKAGE}.client_packages")
    quick_exit = None
    if arguments[0] == "--fork-server":
        server = import_module(f"{_PACKAGE}.fork_server")
        arguments, quick_exit = server.serve_forks(int(arguments[1]), packages)
    client_packages.install()
    import_module(f"{_PACKAGE}.serve").serve(arguments)
    if quick_exit:
        quick_exit.exit_if_safe()


if __name__ == "__main__":
    _boot()
