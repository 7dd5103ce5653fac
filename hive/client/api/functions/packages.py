"""Chooses the packages of a pool's jobs."""

import inspect
import os
import sys
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from hive.bundle.build import Bundle
from hive.client.session.packages import with_packages
from hive.client.session.session import Session
from hive.packages.planning import both_pythons
from hive.wire.tasks import Spec
from tasksupport._options import Options


class PoolPackages:
    """Gives all of a pool's jobs one plan, since another plan would mean other workers.

    So only what the first call refers to is known to be needed. The packages of later calls come
    as they are imported.
    """

    def __init__(
        self, session: Session, options: Options, take_modules: Callable[[], set[str]]
    ) -> None:
        self._session = session
        self._options = options
        self._take_modules = take_modules
        self._modules: set[str] | None = None
        self._chosen: tuple[object, Spec] | None = None

    def add_to(self, spec: Spec, bundle: Bundle) -> Spec:
        if self._modules is None:
            modules, own = self._take_modules(), _own_modules(bundle)
            # The program's other imports, such as those for its plots, are none of a drone's.
            if not modules.isdisjoint(own):
                modules |= bundle.imports
            self._modules = modules - {*own, *sys.stdlib_module_names, "__main__"}
        state = bundle.python, bundle.packages, _last_installs(bundle)
        if self._chosen is None or self._chosen[0] != state:
            bare = replace(spec, python="", blobs=())
            chosen = with_packages(bare, bundle, self._options, self._session, self._modules)
            self._session.blobs.pin(self, chosen.blobs)
            self._chosen = state, chosen
        chosen = self._chosen[1]
        return replace(
            spec,
            python=both_pythons(spec.python, chosen.python),
            packages=chosen.packages,
            package_plan=chosen.package_plan,
            blobs=(*spec.blobs, *chosen.blobs),
        )


def _last_installs(bundle: Bundle) -> list[int]:
    times = []
    for folder in bundle.client_python.site_folders:
        with suppress(OSError):
            times.append(os.stat(folder).st_mtime_ns)
    return times


def _own_modules(bundle: Bundle) -> set[str]:
    """The top-level names of those that the program has imported."""
    modules = sys.modules.copy().items()
    files = ((name, inspect.getattr_static(module, "__file__", None)) for name, module in modules)
    shipped = set(map(str, bundle.files))
    own = (name for name, file in files if isinstance(file, str) and file in shipped)
    return {name.partition(".")[0] for name in own} - {"__main__"}
