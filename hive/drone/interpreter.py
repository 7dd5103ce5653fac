"""What a drone's environments give to its runner processes."""

from pathlib import Path
from typing import NamedTuple


class ModuleIndex(NamedTuple):
    """The arguments of a runner's ClientPackageFinder."""

    packages: dict[str, str]
    drone_folders: list[str]
    hive_folder: str


class Interpreter:
    """The Python of one runner. A subclass adds packages as the runner's tasks import them."""

    def __init__(self, python: Path) -> None:
        self.python = python
        self.path: tuple[str, ...] = ()
        """Folders of programs, to be searched after the environment's own."""
        self.inherits_python_path = True
        """False if the drone's PYTHONPATH would hide the packages that the job is to use."""
        self.index: ModuleIndex | None = None
        """Set if the runner may ask for packages."""

    async def provide(self, name: str, for_library: bool) -> str:
        """A folder that has this package of the client's, or an empty string."""
        return ""
