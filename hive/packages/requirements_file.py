"""Reads a requirements file, as pip does."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from packaging.requirements import Requirement

from hive.errors import InputError
from hive.packages import sources
from hive.packages.declared import Declared, read_pyproject, read_text
from hive.packages.plan import canonical

MAX_FILES = 100
"""That include one another. Real projects have two or three."""
_COMMENT = re.compile(r"(^|\s)#.*")
_VARIABLE = re.compile(r"\$\{([A-Z0-9_]+)\}")
_OPTION = re.compile(r"""(--[a-z-]+|-[a-z])=?((?:"[^"]*"|'[^']*'|(?!\s--?[a-z]).)*)""")
"""A name, and its value up to the next option of the line."""
_HASH = re.compile(r"\s+--hash[=\s]+(\S+)")
_EGG = re.compile(r"[#&]egg=([\w.-]+)")
_ARCHIVES = (".whl", ".zip", ".tar.gz")
_LONG_NAMES = {
    "-r": "--requirement",
    "-c": "--constraint",
    "-e": "--editable",
    "-i": "--index-url",
    "-f": "--find-links",
}
_WITHOUT_EFFECT = ("--require-hashes", "--prefer-binary", "--only-binary", "--no-binary")
"""Hashes are checked wherever they are given, and how a version is built does not change it."""


def read_requirements(file: Path) -> Declared:
    reader = _RequirementsReader(file)
    reader.read(file, constraining=False)
    return reader.declared


class _RequirementsReader:
    """Gathers a file and those that it includes into one Declared."""

    def __init__(self, file: Path) -> None:
        self.declared = Declared(file)
        self._seen: set[tuple[str, bool]] = set()

    def read(self, file: Path, constraining: bool) -> None:
        if (visit := (os.path.realpath(file), constraining)) in self._seen:
            return
        self._seen.add(visit)
        if len(self._seen) > MAX_FILES:
            raise InputError(f"{self.declared.file} includes more than {MAX_FILES} other files.")
        for number, line in _lines(read_text(file, "replace")):
            where = f"{file}, line {number}"
            if "\ufffd" in line:  # a comment may be in any encoding
                raise InputError(f"{where}: this is not UTF-8. Save it as UTF-8.")
            if not _OPTION.match(line):
                self._package(line, file, where, constraining)
                continue
            for name, text in _OPTION.findall(line):
                value = text.strip().strip("'\"")
                self._option(_LONG_NAMES.get(name, name), value, file, where, constraining)

    def _option(self, name: str, value: str, file: Path, where: str, constraining: bool) -> None:
        settings = self.declared.settings
        if name in ("--requirement", "--constraint") and "://" not in value:
            self.read(file.parent / value, name == "--constraint")
        elif name == "--editable":
            self._package(value, file, where, constraining)
        elif name == "--index-url":
            settings["index-url"] = sources.as_url(value, file)
        elif name in ("--extra-index-url", "--find-links"):
            settings.setdefault(name[2:], []).append(sources.as_url(value, file))
            # pip looks past an extra index that has the package in no usable version.
            settings["index-strategy"] = "unsafe-first-match"
        elif name == "--no-index" and not value:
            settings["no-index"] = True
        elif name == "--pre" and not value:
            settings["prerelease"] = "allow"
        elif name not in _WITHOUT_EFFECT:
            self.declared.refusals.append(
                f"{where}: Hive cannot pass `{name} {value}` on to the drones. Remove it, or "
                "install the packages on this machine and use --packages mine."
            )

    def _package(self, line: str, file: Path, where: str, constraining: bool) -> None:
        hashes, text = _HASH.findall(line), _HASH.sub("", line)
        if "://" in text and " @" not in text and (name := _name_in_url(text)):
            text = f"{name} @ {text}"
        if re.match(r"[./~]|file:|[^@;]*[/\\]", text) or (
            text.endswith(_ARCHIVES) and "@" not in text
        ):
            self._path(text, file, where)
            return
        try:
            package = Requirement(text)
        except ValueError as error:
            raise InputError(f"{where}: this is not a requirement. {error}") from None
        if not constraining:
            self.declared.packages.append(package)
        if constraining or hashes:
            package = Requirement(text)
            package.extras.clear()
            self.declared.constraints.append(" --hash=".join([str(package), *hashes]))

    def _path(self, text: str, file: Path, where: str) -> None:
        """The project's own code ships anyway, so `-e .` stands for its dependencies."""
        pyproject = file.parent / "pyproject.toml"
        if text in (".", "./") and pyproject.is_file():
            own, declared = read_pyproject(pyproject), self.declared
            declared.packages += own.packages
            declared.settings = sources.merged(declared.settings, own.settings, pyproject)
            declared.refusals += own.refusals
        else:
            self.declared.refusals.append(
                f"{where}: drones cannot install {text}, which is a path or has no `NAME @` in "
                f"front. {sources.INSTALL_IT_HERE}"
            )


def _name_in_url(text: str) -> str:
    if not re.match(r"[\w+]+://", text):
        return ""
    if egg := _EGG.search(text):
        return egg[1]
    return canonical(text.rpartition("/")[2].partition("-")[0]) if text.endswith(".whl") else ""


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Joins continued lines, and gives each with the number of its first."""
    start, joined = 1, ""
    for number, line in enumerate([*text.splitlines(), ""], 1):
        if line.endswith("\\") and not line.lstrip().startswith("#"):
            joined += line[:-1]
            continue
        if whole := _COMMENT.sub("", f"{joined} {line}" if "#" in line else joined + line).strip():
            yield start, _VARIABLE.sub(lambda found: os.environ.get(found[1], found[0]), whole)
        start, joined = number + 1, ""
