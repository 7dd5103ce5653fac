"""The program that `hive up` runs on a host. It is sent as text, so it uses only the stdlib.

A request is a line of JSON, followed by `size` bytes. An answer is a line that has MARK and JSON.
"""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import uuid
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

MARK = "@hive "
"""Login scripts may print anything else."""
RELEASES = ".local/share/hive-farm/releases"
DRAFT = ".draft-"
_HIVE_FAILED = 125
_SELF_TEST = """
import hive.cli.app, hive.deploy.steps, hive.drone.serve, hive.overlord.serve
import cryptography.hazmat.primitives.asymmetric.ed25519, uv
uv.find_uv_bin()
"""


class HostAgent:
    """Has a method for each request."""

    def __init__(self) -> None:
        self._releases = Path.home() / RELEASES
        self._draft: Path | None = None

    def describe(self, payload: bytes) -> dict[str, Any]:
        """The payload is the `packaging` library, which knows what fits this Python."""
        self._releases.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=DRAFT, dir=self._releases) as folder:
            zipfile.ZipFile(BytesIO(payload)).extractall(folder)
            sys.path.insert(0, f"{folder}/site")
            from packaging import markers, tags

            return {
                "python": sys.executable,
                "tags": [str(tag) for tag in tags.sys_tags()],
                "markers": markers.default_environment(),
                "account": f"{socket.gethostname()} {uuid.getnode()} {Path.home()}",
                "address": [*os.environ.get("SSH_CONNECTION", "").split(), "", "", ""][2],
            }

    def has(self, _: bytes, release: str) -> bool:
        """Whether it is there, and works."""
        return not _problem_with(self._releases / release)

    def begin(self, _: bytes) -> None:
        self._draft = Path(tempfile.mkdtemp(prefix=DRAFT, dir=self._releases))
        done = _run([sys.executable, "-I", "-m", "venv", "--without-pip", str(self._draft)])
        if done.returncode:
            raise RuntimeError(f"cannot make a virtual environment: {_last_line(done)}")
        for script in self._draft.glob("bin/[aA]ctivate*"):  # they name the draft's folder
            script.unlink()

    def unpack(self, payload: bytes) -> None:
        assert self._draft is not None
        (site,) = self._draft.glob("lib/*/site-packages")
        with zipfile.ZipFile(BytesIO(payload)) as archive:
            for member in archive.infolist():
                place, _, member.filename = member.filename.partition("/")
                file = archive.extract(member, site if place == "site" else self._draft)
                if place != "site":
                    os.chmod(file, 0o755)

    def finish(self, _: bytes, release: str) -> None:
        assert self._draft is not None
        folder, command = self._releases / release, self._draft / "bin/hive"
        python = shlex.quote(str(folder / "bin/python"))
        command.write_text(f'#!/bin/sh\nexec {python} -P -m hive "$@"\n')
        command.chmod(0o755)
        if problem := _problem_with(self._draft):
            raise RuntimeError(f"Hive does not work with {sys.executable}: {problem}")
        if folder.exists() and _problem_with(folder):  # it is damaged, since the draft works
            shutil.rmtree(folder, ignore_errors=True)
        try:
            self._draft.rename(folder)
        except OSError:
            if _problem_with(folder):  # or else a host that shares this home folder was first
                raise
            self.discard_draft()  # now, as `hive up` does not wait for this program to end

    def step(self, payload: bytes, release: str) -> str:
        python = self._releases / release / "bin/python"
        done = _run([str(python), "-I", "-m", "hive.deploy.steps"], payload)
        if done.returncode:
            raise RuntimeError(done.stderr.decode(errors="replace").strip() or _last_line(done))
        return done.stdout.decode()

    def remove_service(self, _: bytes, role: str) -> bool:
        """Any Hive will do, as long as it runs on this machine. Returns False if there was none."""
        releases = sorted(self._releases.glob("[!.]*/bin/hive"), key=os.path.getmtime, reverse=True)
        others = shutil.which("hive"), shutil.which("hive", path=Path.home() / ".local/bin")
        for command in (*map(str, releases), *filter(None, others)):
            asked = _run([command, "service", "status", role])
            if asked.returncode in (0, 3):
                if asked.stdout.startswith(f"the {role} service is not installed".encode()):
                    return False
                if (done := _run([command, "service", "remove", role])).returncode:
                    raise RuntimeError(_last_line(done))
                return True
            if asked.returncode == _HIVE_FAILED and not releases:
                raise RuntimeError(_last_line(asked))
        if releases:
            raise RuntimeError(f"the installed Hive does not run: {_last_line(asked)}")
        return False

    def discard_draft(self) -> None:
        if self._draft:
            shutil.rmtree(self._draft, ignore_errors=True)


def _run(command: list[str], feed: bytes = b"") -> "subprocess.CompletedProcess[bytes]":
    return subprocess.run(command, input=feed, capture_output=True)


def _last_line(done: "subprocess.CompletedProcess[bytes]") -> str:
    lines = (done.stderr or done.stdout).decode(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("hive: ") if lines else f"exit code {done.returncode}"


def _problem_with(folder: Path) -> str:
    try:
        done = _run([str(folder / "bin/python"), "-I", "-c", _SELF_TEST])
    except OSError as error:
        return str(error)
    return _last_line(done) if done.returncode else ""


def serve_requests() -> None:
    agent = HostAgent()
    try:
        while line := sys.stdin.buffer.readline():
            request = json.loads(line)
            payload = sys.stdin.buffer.read(request["size"])
            try:
                answer = {"value": getattr(agent, request["do"])(payload, *request["with"])}
            except (OSError, RuntimeError, zipfile.BadZipFile) as error:
                answer = {"error": str(error)}
            print(f"\n{MARK}{json.dumps(answer)}", flush=True)
    finally:
        agent.discard_draft()


if __name__ == "__main__":
    serve_requests()
