import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hive.bundle.build import build
from hive.bundle.storage.unpack import unpack


class Desk:
    """A user's folder, and a way to see what a drone would get from it."""

    def __init__(self, folder):
        self.folder = folder
        self.blobs = folder.parent / "blobs"

    def write(self, files):
        for name, content in files.items():
            path = self.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)

    def build(self, script="main.py", *deps):
        return build(Path(script), {"deps": [Path(dep) for dep in deps]}, self.blobs)

    def unpack(self, digest):
        into = self.folder.parent / "drone" / digest
        unpack(self.blobs / digest, into)
        return into

    def shipped(self, script="main.py", *deps):
        root = self.unpack(self.build(script, *deps).digest)
        files = {path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()}
        return files - {".hive-bundle.json"}

    def run(self, script="main.py", *deps):
        bundle = self.build(script, *deps)
        return self.python_in(bundle.digest, bundle.script)

    def python_in(self, digest, script=None, code=None):
        """Runs Python as the manifest says, with the user's folder out of the way."""
        root = self.unpack(digest)
        manifest = json.loads((root / ".hive-bundle.json").read_text())
        path = os.pathsep.join(str(root / entry) for entry in manifest["path"])
        away = self.folder.rename(self.folder.with_name("away"))
        try:
            done = subprocess.run(
                [sys.executable, "-B", *([root / script] if script else ["-P", "-c", code])],
                cwd=root / manifest["cwd"],
                env={**os.environ, "PYTHONPATH": path, "PYTHONUTF8": "1"},
                capture_output=True,
                encoding="utf-8",
            )
        finally:
            away.rename(self.folder)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()


@pytest.fixture
def desk(tmp_path, monkeypatch):
    folder = tmp_path / "mi año"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return Desk(folder)
