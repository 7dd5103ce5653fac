"""`hive up` and `hive down`, against real sshd and cron."""

import json
import os
import pty
import re
import shutil
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

import hive
from hive.net.key import Key
from tests.cluster import HIVE, wait_for
from tests.lan.ssh_hosts import PASSWORD, TOOLS, Seat

pytestmark = pytest.mark.timeout(600)

CRONTAB = "# mine\nMAILTO=''\n0 3 1 1 * echo 100\\% caf\u00e9\n"
RELEASES = "lab/.local/share/hive-farm/releases"


@pytest.fixture
def seat(lan, cluster, monkeypatch):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"needs {', '.join(missing)}")
    for name in ("SSH_ASKPASS", "SSH_AUTH_SOCK"):
        monkeypatch.delenv(name, raising=False)
    with closing(Seat(lan, cluster)) as made:
        yield made


def rows(done):
    """Each host's overlord, drone, release and way of starting."""
    lines = [re.split(r"  +", line) for line in done.stdout.splitlines()[1:]]
    return {name: cells for name, *cells in lines}


def nodes(seat):
    status = json.loads(seat.hive("status", "--json").stdout or '{"overlords": [], "drones": []}')
    return [sorted(node["name"] for node in status[kind]) for kind in ("overlords", "drones")]


def machines(names):
    return [name.partition("-")[0] for name in names]


def edited_hive(folder):
    """Another build with the same version number. Returns the variables that select it."""
    for package in ("hive", "tasksupport"):
        shutil.copytree(Path(hive.__file__).parents[1] / package, folder / package)
    shutil.copy(Path(hive.__file__).parents[1] / "pyproject.toml", folder)
    with (folder / "tasksupport/__init__.py").open("a") as source:
        source.write("BUILD = 'edited'\n")
    return {"PYTHONPATH": str(folder)}


def test_a_hive_is_set_up_rebooted_upgraded_and_taken_down(seat, lan, cluster):
    one = seat.add_host("one", shell=shutil.which("tcsh"))
    two = seat.add_host("two", cron=False, home=one.home)
    seat.ssh(one, f"crontab - <<'END'\n{CRONTAB}END\necho 'echo -n Welcome' > .tcshrc")

    done = seat.hive("up", "--overlords=1", "--drone-flags=--slots 3", "eve@one", "one", "two")
    assert done.returncode == 125
    assert re.search(r"eve@one: .*Permission denied.*in a terminal", done.stderr)
    assert "two: its nodes will not start again after a reboot" in done.stderr
    assert done.stderr.endswith("hive: 1 of 3 failed: eve@one\n")
    release = rows(done)["one"][2]
    assert rows(done) == {
        "eve@one": ["-", "-", "-", "FAILED"],
        "one": ["started", "started", release, "at boot (cron)"],
        "two": ["-", "started", release, "not by itself"],
    }
    first = nodes(seat)
    assert [*map(machines, first)] == [["one"], ["one", "two"]]
    script = cluster.script("b.py", "import tasksupport as t; t.finalize(getattr(t, 'BUILD', 1))")
    job = seat.hive("submit", script).stdout.strip()
    assert seat.hive("result", job).stdout == "1\n"

    holders = seat.ssh(one, f"grep -rlF {lan.key.text} /proc/[0-9]*/cmdline .config .local; :")
    assert holders.split() == ["Welcome.config/hive-farm/key"]
    assert lan.key.text not in seat.command_lines.read_text() + done.stdout + done.stderr

    done = seat.hive("up", "one", "two")
    assert [cells[:2] for cells in rows(done).values()] == [["unchanged"] * 2, ["-", "unchanged"]]
    assert (done.returncode, nodes(seat)) == (0, first)

    one.cut_power()
    one.boot()
    wait_for(lambda: machines(set(nodes(seat)[1]) - set(first[1])) == ["one"], "the reboot")

    done = seat.hive("up", "one", "two", env=edited_hive(cluster.folder / "edited"))
    assert [cells[:2] for cells in rows(done).values()] == [["upgraded"] * 2, ["-", "upgraded"]]
    assert done.returncode == 0
    assert os.listdir(one.home / RELEASES) == [rows(done)["one"][2]] != [release]
    assert seat.hive("result", job).stdout == "1\n"
    assert seat.hive("run", script).stdout.strip('"\n') == "edited"
    status = json.loads(seat.ssh(two, ".local/bin/hive status --json"))
    assert [drone["slots"] for drone in status["drones"]] == [3, 3]

    done = seat.hive("down", "one", "two")
    assert done.stdout == (
        "one: stopped and removed the drone and the overlord\ntwo: stopped and removed the drone\n"
    )
    assert seat.ssh(one, "crontab -l") == f"Welcome{CRONTAB}"
    assert "hive-service" not in seat.ssh(one, "cat /proc/[0-9]*/cmdline; :")
    assert (one.home / "lab/.local/share/hive-farm/overlord-1/journal.sqlite").exists()

    assert seat.hive("up", "two", "one").returncode == 0
    assert [*map(machines, nodes(seat))] == [["one"], ["one", "two"]]
    status = json.loads(seat.hive("status", "--json").stdout)
    assert [drone["slots"] for drone in status["drones"]] == [3, 3]
    assert seat.hive("result", job).stdout == "1\n"


def at_a_terminal(seat, *args):
    """Answers ssh's questions. Returns all that was shown, and the exit code."""
    ours, theirs = pty.openpty()
    command = [*seat.prefix, "setsid", "--ctty", "--wait", *HIVE, *args]
    process = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown = ""
    with suppress(OSError):  # that is how a terminal ends
        while more := os.read(ours, 4096):
            shown += more.decode()
            for question, answer in (("[fingerprint])? ", "yes"), ("password: ", PASSWORD)):
                if shown.endswith(question):
                    os.write(ours, f"{answer}\n".encode())
    os.close(ours)
    return shown, process.wait()


def test_questions_another_key_and_a_blocked_broadcast_are_explained_and_overcome(seat):
    new = seat.add_host("new", is_known=False, password=True)
    walled = seat.add_host("walled", home=new.home)
    walled.firewall("meta l4proto udp drop")
    other = Key.generate().text
    seat.ssh(walled, f"mkdir -p .config/hive-farm; echo {other} > .config/hive-farm/key")

    done = seat.hive("up", "new", "walled")
    assert "new: Host key verification failed. Run this in a terminal" in done.stderr
    assert "walled: it has another hive's key" in done.stderr
    assert (done.returncode, seat.ssh(walled, "cat .config/hive-farm/key")) == (125, f"{other}\n")

    shown, code = at_a_terminal(seat, "up", "--replace-key", "--overlords=1", "new", "walled")
    assert (shown.count("password: "), code) == (1, 125), shown
    assert seat.ssh(walled, "cat .config/hive-farm/key.old.1") == f"{other}\n"
    advice = re.search(r"walled: its drone has not joined.* add `(--connect \S+)`", shown)

    shown, code = at_a_terminal(seat, "up", *advice[1].split(), "new", "walled")
    assert code == 0, shown
    assert [*map(machines, nodes(seat))] == [["new"], ["new", "walled"]]
