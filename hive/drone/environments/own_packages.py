"""The packages that a drone has installed itself."""

import os
import site
import sys
from collections.abc import Iterable, Mapping
from importlib.machinery import PathFinder

from hive.packages.installed import installed_versions
from hive.packages.plan import Package


class OwnPackages:
    """What a runner on the drone's own Python could import, as it is at this moment."""

    def __init__(self, variables: Mapping[str, str], cwd: str | None, usable: bool = True) -> None:
        """`variables` and `cwd` are the job's. Another version of Python can use none of them."""
        sites = site.getsitepackages()
        sites = [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE) + sites
        chosen = _path_in(variables)
        inherited = [] if "PYTHONPATH" in variables else _path_in(os.environ)
        self.folders = tuple(filter(os.path.isdir, [*inherited, *sites])) if usable else ()
        self.versions = installed_versions([*chosen, *self.folders])
        # The rest of this process's path has the folders that .pth files add.
        self._path = [*chosen, *filter(None, [cwd]), *self.folders, *sys.path[1:] * usable]

    def has(self, package: Package) -> bool:
        return not self.lacking([package])

    def lacking(self, packages: Iterable[Package]) -> list[Package]:
        """One may be there without metadata, or under another name, as opencv is."""
        self._forget_listings()

        def is_found(package: Package) -> bool:
            public = [module for module in package.modules if not module.startswith("_")]
            return bool(public) and all(self._finds(module, whole=True) for module in public)

        return [each for each in packages if not (each.name in self.versions or is_found(each))]

    def has_module(self, name: str) -> bool:
        self._forget_listings()
        return self._finds(name, whole=False) or name.lower().replace("_", "-") in self.versions

    def differences(self, packages: Iterable[Package]) -> list[str]:
        return differences(packages, self.versions)

    def _forget_listings(self) -> None:
        """A finder remembers what its folder held, and that may change."""
        for folder in self._path:
            if finder := sys.path_importer_cache.get(folder):
                getattr(finder, "invalidate_caches", tuple)()

    def _finds(self, name: str, whole: bool) -> bool:
        """A namespace package is not `whole`: it may lack the part that is wanted."""
        found = PathFinder.find_spec(name, self._path)
        return found is not None and (found.origin is not None or not whole)


def differences(packages: Iterable[Package], versions: Mapping[str, str]) -> list[str]:
    """For each package that is in `versions` at another version: the words for that."""
    known = (each for each in packages if each.version)
    unlike = [each for each in known if versions.get(each.name) not in (None, "", each.version)]
    if not unlike:
        return []
    from hive.drone.environments.fit import is_same_version

    return [
        f"{each.name} {versions[each.name]} (you have {each.version})"
        for each in unlike
        if not is_same_version(versions[each.name], each.version)
    ]


def _path_in(variables: Mapping[str, str]) -> list[str]:
    return [os.path.abspath(e) for e in variables.get("PYTHONPATH", "").split(os.pathsep) if e]
