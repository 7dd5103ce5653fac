"""What goes into an environment besides a list of requirements."""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from hive.packages.plan import Package


class Recipe(NamedTuple):
    """Two environments with equal recipes, Pythons and requirements are the same."""

    constraints: tuple[str, ...] = ()
    settings: str = ""
    """A `[tool.uv]` table as JSON."""
    copied: tuple[Package, ...] = ()
    """The client's own files of these, each with a fingerprint."""
    fetched: tuple[Package, ...] = ()
    """Wheels of these from an index, since the client's files would not work here."""
    never_fetched: tuple[str, ...] = ()
    """The client's other packages. They are not taken from an index, whatever requires them."""
    scripts: tuple[tuple[str, str], ...] = ()
    """Console scripts to write: each one's name, and `module:function`."""
    folders: tuple[str, ...] = ()
    """Folders of installed packages on this machine, which are searched after its own."""
    asks_for_more: bool = False
    """Its Python gets further packages of the client's as they are imported."""
    base: str = ""
    """The interpreter to build on, unless that is one of the drone's."""

    def identity(self) -> list[object]:
        """Leaves out what differs between clients that have the same packages."""
        copied = [(package.name, package.fingerprint) for package in self.copied]
        fetched = [(package.name, package.version, package.identity) for package in self.fetched]
        others = self._replace(copied=(), fetched=())
        return [copied, fetched, *others]


CopyPackages = Callable[[Sequence[Package], Path, Path], Awaitable[None]]
"""Puts the client's files of these packages in a site-packages folder and its environment."""
