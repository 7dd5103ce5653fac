"""The program that carries out one step of `hive up`, in the Hive that was installed on a host.

It reads the request from stdin, which keeps the key off every command line.
"""

import argparse
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import msgspec
import psutil

from hive import settings as hive_settings
from hive.deploy.agent import DRAFT
from hive.deploy.requests import (
    HostSettings,
    LookAtHive,
    PreparedHost,
    PrepareHost,
    ReadLog,
    StartedNode,
    StartNode,
    Step,
    TidyHost,
    WaitForDrone,
)
from hive.errors import HiveError, InputError
from hive.net.key import Key, key_path, load_key, store_key
from hive.service import control
from hive.service.checking import (
    check_flags,
    kept_variables,
    key_id,
    notices_of_other_nodes,
    settings_for,
)
from hive.service.folder import ROLES, ServiceFolder, ServiceSettings

_DRAFT_SECONDS = 86400
"""A younger draft may be that of a `hive up` that is still running."""


def take_step(step: Step) -> object:
    match step:
        case PrepareHost(wanted):
            for role, flags in wanted.flags.items():
                check_flags(settings_for(role, flags, _variables(role, wanted)))
            for role in ROLES:
                _store_key(role, wanted)
            has_overlord = ServiceFolder.of("overlord").settings() is not None
            return PreparedHost(has_overlord, _had_overlord(), notices_of_other_nodes(ROLES))
        case StartNode(wanted, role):
            return _start(role, wanted)
        case WaitForDrone(seconds):
            return control.wait_for_name("drone", seconds)
        case LookAtHive(wanted, names, seconds):
            from hive.deploy.members import nodes_in_reach

            return nodes_in_reach(_network(wanted), names, seconds)
        case ReadLog(role):
            return "".join(ServiceFolder.of(role).log_end(lines=1))
        case TidyHost():
            _link_command()
            _delete_unused_releases()
            return None


def _had_overlord() -> bool:
    """`hive down` removes the drone first, so a later removal of that found no overlord."""
    overlord, drone = (ServiceFolder.of(role).removed_file for role in ROLES)
    if not (overlord.exists() and drone.exists()):
        return overlord.exists()
    return overlord.stat().st_mtime_ns >= drone.stat().st_mtime_ns


def _earlier(role: str) -> ServiceSettings | None:
    """The role's service, or else the other role's. One that `hive down` removed counts."""
    found = (ServiceFolder.of(each).last_settings() for each in (role, *ROLES))
    return next(filter(None, found), None)


def _variables(role: str, wanted: HostSettings) -> dict[str, str]:
    earlier = _earlier(role)
    # ssh passes on the user's locale, which this host may lack.
    fresh = {n: v for n, v in kept_variables().items() if not n.startswith(("LC_", "LANG"))}
    variables = (earlier.variables if earlier else fresh) | wanted.variables
    folders = variables.get("PYTHONPATH", "").split(os.pathsep)
    variables["PYTHONPATH"] = os.pathsep.join(
        folder for folder in folders if not os.path.exists(f"{folder}/hive/__init__.py")
    )
    return {name: value for name, value in variables.items() if value}


def _adopt_variables(role: str, wanted: HostSettings) -> None:
    """This process then finds the key and the hive where that service does."""
    variables = _variables(role, wanted)
    for name in ("HIVE_KEY", *kept_variables()):
        os.environ.pop(name, None)
    os.environ.update(variables)


def _store_key(role: str, wanted: HostSettings) -> None:
    _adopt_variables(role, wanted)
    key = Key.parse(wanted.key)
    try:
        stored = load_key()
    except InputError:  # it is no key, and a copy of it is kept
        stored = None
    if stored not in (None, key) and not wanted.replace_key:
        raise HiveError(
            f"it has another hive's key, in {key_path()}. Add --replace-key to move it to "
            "this hive, or store that key on this machine with `hive key --set -`"
        )
    if stored != key:
        store_key(key)


def _start(role: str, wanted: HostSettings) -> StartedNode:
    old, last = control.status(role), ServiceFolder.of(role).last_settings()
    flags = wanted.flags.get(role, last.flags if last else ())
    variables = _variables(role, wanted)
    manager, why_not = control.choose_manager()
    if manager is None:
        raise HiveError(why_not)
    new = msgspec.structs.replace(
        settings_for(role, flags, variables),
        manager=manager.name,
        key_id=key_id(Key.parse(wanted.key)),
    )
    if old and old.node and old.settings == new and old.starts == manager.starts:
        now, change = old, "unchanged"
    else:
        check_flags(new)
        now, change = control.install(new, manager), "started"
        if old and old.node:
            change = "restarted" if old.settings.python == new.python else "upgraded"
    starts = now.starts and f"{now.starts} ({manager.name})"
    if now.node is None:
        raise HiveError(f"the {role} started, but has ended. Its log is {now.log}")
    return StartedNode(now.node.name, now.node.address, change, starts, why_not)


def _network(wanted: HostSettings) -> hive_settings.Network:
    """That of this host's overlord, or else of its drone."""
    earlier = ServiceFolder.of("overlord").settings() or _earlier("drone")
    role = earlier.role if earlier else "drone"
    _adopt_variables(role, wanted)
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag, kind in (("--connect", str), ("--bind", str), ("--discovery-port", int)):
        parser.add_argument(flag, type=kind)
    flags = wanted.flags.get(role, earlier.flags if earlier else ())
    return hive_settings.network(**vars(parser.parse_known_args(flags)[0]))


def _link_command() -> None:
    """A `hive` that the user has installed there is left alone."""
    link, release = Path.home() / ".local/bin/hive", Path(sys.prefix)
    if not os.path.lexists(link) or link.resolve().is_relative_to(release.parent.resolve()):
        link.parent.mkdir(parents=True, exist_ok=True)
        draft = link.with_name(f".hive-{os.urandom(4).hex()}")
        draft.symlink_to(release / "bin/hive")
        draft.replace(link)


def _delete_unused_releases() -> None:
    pythons = [each.python for f in ServiceFolder.of_all_machines() if (each := f.settings())]
    for process in psutil.process_iter(["cmdline"]):
        pythons += (process.info["cmdline"] or ())[:1]
    for folder in Path(sys.prefix).parent.iterdir():
        with suppress(FileNotFoundError):  # a host that shares this home folder was first
            is_fresh = time.time() - folder.stat().st_mtime < _DRAFT_SECONDS
            is_used = any(Path(python).is_relative_to(folder) for python in pythons)
            if not is_used and not (is_fresh and folder.name.startswith(DRAFT)):
                shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    try:
        answer = take_step(msgspec.json.decode(sys.stdin.buffer.read(), type=Step))
    except (HiveError, OSError) as error:
        sys.exit(str(error))
    sys.stdout.buffer.write(msgspec.json.encode(answer))
