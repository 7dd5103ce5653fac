"""Turns what a user typed into a service's settings, and checks that a node can start with them."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import psutil

import hive
from hive.errors import HiveError, InputError
from hive.net.key import Key
from hive.service.folder import CHECK_OPTION, SERVICE_OPTION, ServiceSettings
from hive.service.inside import CHECKED

_KEPT = re.compile(
    r"(?!HIVE_KEY$)(HIVE|PIP|UV|LC|SSL_CERT)_[A-Z0-9_]+|(|PYTHON|LD_LIBRARY_|DYLD_LIBRARY_)PATH"
    r"|LANG|XDG_(CONFIG|DATA|CACHE)_HOME|(CUDA|ROCR|HIP)_VISIBLE_DEVICES"
    r"|(?i:(https?|all|no)_proxy)"
)
"""The variables that a service keeps. Others, such as DISPLAY, end with the user's session."""


def kept_variables() -> dict[str, str]:
    """With absolute paths, as the service runs in another folder."""
    variables = {name: value for name, value in os.environ.items() if _KEPT.fullmatch(name)}
    if home := variables.get("HIVE_HOME"):
        variables["HIVE_HOME"] = _absolute(home)
    folders = [folder for folder in variables.get("PYTHONPATH", "").split(os.pathsep) if folder]
    if Path(hive.__file__).parents[1] == Path.cwd():  # `python -m hive` in a checkout
        folders.insert(0, os.curdir)
    if folders:
        variables["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(map(_absolute, folders)))
    return variables


def settings_for(role: str, flags: Sequence[str], variables: Mapping[str, str]) -> ServiceSettings:
    """Those of a service that runs this Hive."""
    for word in (sys.executable, *flags, *variables.values()):
        if re.search("[\ud800-\udfff]", word):
            raise InputError(f"a service cannot be given {word!r}, which is not UTF-8")
    return ServiceSettings(role, sys.executable, _with_absolute_paths(flags), dict(variables))


def check_flags(settings: ServiceSettings) -> None:
    """Has the node itself check them, so that the rules and the errors are its own."""
    try:
        done = subprocess.run(
            settings.command(CHECK_OPTION),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**settings.environment(), "PYTHONIOENCODING": "utf-8"},
        )
    except OSError as error:
        raise HiveError(
            f"cannot run {settings.python}: {error.strerror}. If Hive has moved, run "
            f"`{shlex.join(['hive', 'service', 'install', settings.role, *settings.flags])}`"
        ) from None
    if done.stdout.strip() != CHECKED.encode():
        lines = done.stderr.decode(errors="replace").strip().splitlines() or ["it starts no node"]
        said = lines[-1].removeprefix("hive: ").removeprefix("Error: ")
        raise (InputError if done.returncode in (0, 2) else HiveError)(f"{settings.role}: {said}")


def notices_of_other_nodes(roles: Sequence[str]) -> list[str]:
    """A service does not replace a node that this user has started by hand."""
    notices, user = [], psutil.Process().username()
    for process in psutil.process_iter(["cmdline", "username"]):
        words = process.info["cmdline"] or []
        is_ours = any(word.startswith((SERVICE_OPTION, CHECK_OPTION)) for word in words)
        if process.info["username"] == user and not is_ours:
            notices += [
                f"the {role} that was started by hand, process {process.pid}, keeps running too"
                for program, role in pairwise(words[:5])
                if Path(program).stem == "hive" and role in roles
            ]
    return notices


def key_id(key: Key) -> str:
    return key.derive("service").hex()[:16]


def _with_absolute_paths(flags: Sequence[str]) -> tuple[str, ...]:
    words: list[str] = []
    for word in flags:
        if words[-1:] == ["--data-dir"]:
            word = _absolute(word)
        elif word.startswith("--data-dir="):
            word = f"--data-dir={_absolute(word.partition('=')[2])}"
        words.append(word)
    return tuple(words)


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())
