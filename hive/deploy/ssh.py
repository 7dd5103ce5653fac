"""One connection to a host, through the user's own `ssh`, with the agent at its far end."""

import json
import os
import re
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import trio

from hive.deploy import agent
from hive.deploy.first_script import NO_PYTHON, first_script
from hive.errors import HiveError, InputError
from hive.limits import KIB, MIB

LOGIN_SECONDS = 60.0
ANSWER_SECONDS = 600.0
"""For a person at a prompt, and for a request, which may stop one node and start another."""
_HOST_NAME = re.compile(r"(ssh://)?(\w[\w.@+-]*@)?\[?[\w:][\w.:%+-]*\]?(:\d+)?", re.ASCII)
"""ssh itself puts the name into shell code, if it has a ProxyCommand."""
_OPTIONS = (
    "ConnectTimeout=20",
    "ServerAliveInterval=15",
    "ClearAllForwardings=yes",
    "RemoteCommand=none",
)
_ASKS_FIRST = re.compile(r"Permission denied \(|Host key verification failed|Too many auth")
_CHUNK = 256 * KIB
_WITHOUT_TERMINAL: dict[str, Any] = {"start_new_session": True}
"""Windows ignores it."""


class NeedsAnswer(HiveError):
    """ssh would have asked for a password, or whether to trust the host."""


def check_host_name(name: str) -> None:
    if not _HOST_NAME.fullmatch(name):
        raise InputError(
            f"{name!r} is not a host: write NAME, USER@NAME or ssh://USER@NAME:PORT, "
            "and put other settings in ~/.ssh/config"
        )
    if with_port := re.fullmatch(r"[^:]+:\d+", name):
        raise InputError(f"ssh takes a port as ssh://{with_port[0]}")


class SshLink:
    """Sends requests to the agent, one at a time. Its methods raise HiveError."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._process: trio.Process | None = None
        self._received = b""
        # A file, since an ssh that stays behind to share its connection would hold a pipe open.
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115

    async def open(self, python: str | None, may_ask: bool) -> None:
        options = _OPTIONS if may_ask else ("BatchMode=yes", *_OPTIONS)
        environment = {name: value for name, value in os.environ.items() if name != "HIVE_KEY"}
        if not may_ask:  # BatchMode does not reach the ssh that goes to a jump host
            environment["SSH_ASKPASS_REQUIRE"] = "never"
        try:
            self._process = await trio.lowlevel.open_process(
                ["ssh", "-Tax", *(f"-o{option}" for option in options), "--", self._host, "sh"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._stderr,
                env=environment,
                **({} if may_ask else _WITHOUT_TERMINAL),
            )
        except OSError as error:
            raise HiveError(f"cannot run ssh: {error.strerror}") from None
        await self._exchange(first_script(python), ANSWER_SECONDS if may_ask else LOGIN_SECONDS)
        source = Path(agent.__file__).read_bytes()
        await self._send(b"%d\n%s" % (len(source), source))

    async def ask(self, request: str, *arguments: str, payload: bytes = b"") -> Any:
        """Calls that method of HostAgent."""
        line = json.dumps({"do": request, "with": arguments, "size": len(payload)})
        return await self._exchange(f"{line}\n".encode() + payload, ANSWER_SECONDS)

    async def close(self) -> None:
        """A step that has begun on the host still runs to its end."""
        if process := self._process:
            assert process.stdin is not None and process.stdout is not None
            with trio.CancelScope(shield=True):
                await process.stdin.aclose()
                with trio.move_on_after(2):
                    await process.wait()
                process.kill()
                await process.wait()
                await process.stdout.aclose()
        self._stderr.close()

    async def _exchange(self, data: bytes, seconds: float) -> Any:
        await self._send(data)
        with trio.move_on_after(seconds):
            answer = await self._receive()
            if "error" in answer:
                raise HiveError(answer["error"])
            return answer["value"]
        raise HiveError(f"no answer within {seconds:g} s. {self._said()}".strip())

    async def _send(self, data: bytes) -> None:
        assert self._process is not None and self._process.stdin is not None
        with suppress(trio.BrokenResourceError):  # `_receive` says why
            for start in range(0, len(data), _CHUNK):
                with trio.move_on_after(ANSWER_SECONDS) as patience:
                    await self._process.stdin.send_all(data[start : start + _CHUNK])
                if patience.cancelled_caught:
                    raise HiveError(f"it has taken no data for {ANSWER_SECONDS:g} s")

    async def _receive(self) -> dict[str, Any]:
        assert self._process is not None and self._process.stdout is not None
        other = b""
        while True:
            line, complete, rest = self._received.partition(b"\n")
            if complete:
                self._received = rest
                if line.startswith(agent.MARK.encode()):
                    return dict(json.loads(line[len(agent.MARK) :]))
                other = line.strip() or other
            elif more := await self._process.stdout.receive_some():
                self._received = self._received[-MIB:] + more
            else:
                raise self._why_ended(await self._process.wait(), line or other)

    def _why_ended(self, code: int, printed: bytes) -> HiveError:
        said = self._said(lines=40)
        if found := re.search(rf"(?m)^{NO_PYTHON}(.*)", said):
            return HiveError(
                f"Hive needs Python 3.11 or newer, and {found[1].strip() or 'none was found'}. "
                "Install one, or give its path to --python"
            )
        last = self._said() or printed.decode(errors="replace")
        if code == 255 and "HAS CHANGED" in said:
            return HiveError(f"its host key has changed: `ssh {self._host}` says more")
        if code == 255 and (refusal := _ASKS_FIRST.search(said)):
            line = next(line for line in said.splitlines() if refusal[0] in line)
            return NeedsAnswer(line.strip().rstrip("."))
        if code == 255:
            return HiveError(last or "ssh lost the connection")
        if "not recognized" in said:  # by cmd.exe or PowerShell
            return HiveError("it has no `sh`. On Windows, install Hive and use `hive service`")
        return HiveError(f"its shell ended early, with code {code}. {last}".strip())

    def _said(self, lines: int = 1) -> str:
        self._stderr.seek(max(0, self._stderr.seek(0, os.SEEK_END) - 8 * KIB))
        text = self._stderr.read().decode(errors="replace")
        return "\n".join(text.strip().splitlines()[-lines:])
