"""A Windows drone beside a Linux one, used from Linux."""

import json
import os
from contextlib import closing

import psutil
import pytest

from tests.cluster import Cluster, wait_for
from tests.packages import made_up
from tests.windows.machines import ROOT, Machine, WindowsMachine

ON_WINDOWS = "--needs", "os=windows", "--packages", "drone"
BYTES = b"caf\xc3\xa9\r\nend\x1a\n\xff"


@pytest.fixture(scope="module", autouse=True)
def drone(network, tmp_path_factory):
    lan, rig, windows_host, linux_host = network
    with (
        Cluster(tmp_path_factory.mktemp("mixed-hive")) as cluster,
        closing(WindowsMachine(windows_host, cluster, lan.key, rig)) as machine,
    ):
        overlord = Machine(linux_host, cluster, lan.key).overlord("--slots", 1)
        overlord.wait_for_log("working as")
        yield machine.drone("--nice", 0)


def processes_with(word):
    return [p for p in psutil.process_iter(["cmdline"]) if word in (p.info["cmdline"] or ())]


def test_scripts_run_warm_with_subtasks_and_files(linux):
    status = linux.wait_for_hive(overlords=1, drones=2)
    assert sorted(each["os"] for each in status["drones"]) == ["linux", "windows"]
    linux.write("lib/child.py", "import sys, tasksupport; tasksupport.finalize(sys.platform)")
    linux.write("text.txt", "é→")
    script = f"""
        import os, stat, tasksupport as t
        assert (open("text.txt").read(), os.environ.get("LEFT")) == ("é→", None)
        os.environ["LEFT"] = open("text.txt", "w").write("changed") * "x"
        os.mkdir("out")
        os.chdir("out")
        with open("a.bin", "xb") as file:
            file.write({BYTES!r})
        os.chmod("a.bin", stat.S_IREAD)
        children = [t.spawn("lib/child.py")]
        if t.CurrentTask.args[0] == 1:
            children.append(t.spawn("lib/child.py", needs="os=linux"))
        t.finalize([os.getpid(), *(c.result() for c in children)])
    """
    linux.write("main.py", script)
    done = linux.run("map", *ON_WINDOWS, "--range", 2, "--out-dir", "got", "main.py")
    assert done.returncode == 0, done.stderr
    first, second = (json.loads(line)["result"] for line in done.stdout.splitlines())
    assert [*first, "linux"] == second and first[1] == "win32"
    saved = linux.folder / "got/2/out/a.bin"
    assert saved.read_bytes() == BYTES and not saved.stat().st_mode & 0o022


def test_commands_go_where_they_can_run_and_items_stay_text(linux):
    items = ["a b", "x&echo ran", "é^(→)", "dir\\", "50%", 'a"&echo ran']
    linux.write("items.txt", "\n".join(items))
    linux.write("show.py", "import json, sys; print(json.dumps(sys.argv[1:]))")
    done = linux.run(
        "map", *ON_WINDOWS, "--lines", "items.txt", "--shell", "python show.py {} <nul"
    )
    assert [*map(json.loads, done.stdout.splitlines())] == [[item] for item in items[:-1]]
    assert "cmd.exe cannot be given a quote" in done.stderr

    linux.write("tool.bat", b"@echo [%~1]\r\n@exit 256\r\n")
    linux.write("items.txt", "\n".join(items[:2]))
    done = linux.run("map", "--packages", "drone", "--lines", "items.txt", "./tool.bat")
    assert done.stdout == "[a b]\r\n"
    assert "exit code 256" in done.stderr and "a batch file cannot be given it" in done.stderr

    assert linux.output("map", "--range", 4, "--shell", "uname; : {}") == "Linux\n" * 4


def test_packages_are_copied_if_they_fit_and_their_programs_run(linux):
    site = linux.folder.parent / "site-packages"
    code = "import sys, importlib\ndef main(): print(importlib.import_module('la' + 'te').WHO)"
    made_up.install(site, "tool", files={"tool.py": code}, scripts={"tool": "tool:main"})
    made_up.install(site, "late")
    made_up.install(site, "native", tag="py3-none-manylinux2014_x86_64", url="file:///native")
    env = {"PYTHONPATH": f"{ROOT}:{site}"}
    assert linux.output("run", "--needs", "os=windows", "tool", env=env) == "late 1.0\r\n"
    linux.write("use.py", "import native")
    done = linux.run("run", "--needs", "os=windows", "use.py", env=env)
    assert done.returncode and "is built for py3-none-manylinux2014_x86_64" in done.stderr


def test_cancelling_ends_a_task_and_its_children_and_the_drone_goes_on(linux):
    word = os.urandom(6).hex()
    script = f"""
        import subprocess, sys, time
        subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)", {word!r}])
        print("begun", flush=True)
        time.sleep(600)
    """
    linux.write("long.py", script)
    linux.write("next.py", "print('next')")
    for command in ["long.py"], ["--shell", "python long.py <nul"]:
        job = linux.output("submit", *ON_WINDOWS, *command).strip()
        client = linux.start("logs", "--follow", job)
        wait_for(lambda client=client: "begun" in client.stdout, "the task to start")
        assert processes_with(word)
        linux.output("cancel", job)
        assert linux.run("result", job).returncode == 130
        wait_for(lambda: not processes_with(word), "the child to end")
    assert linux.output("run", *ON_WINDOWS, "next.py") == "next\n"


def test_a_task_is_asked_to_stop_and_no_process_outlives_a_timeout_or_the_drone(linux, drone):
    word = os.urandom(6).hex()
    script = f"""
        import signal, subprocess, sys, time
        from tasksupport import CurrentTask
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(CurrentTask.checkpoint("stopped")))
        child = [sys.executable, "-c", "import time; time.sleep(600)", {word!r}]
        subprocess.Popen(child, creationflags=subprocess.DETACHED_PROCESS)
        print(CurrentTask.restore("new"), flush=True)
        time.sleep(600)
    """
    linux.write("family.py", script)

    assert linux.run("run", *ON_WINDOWS, "--timeout", 2, "family.py").returncode == 124
    wait_for(lambda: not processes_with(word), "the child to end")

    client = linux.start("run", *ON_WINDOWS, "family.py")
    wait_for(lambda: "new" in client.stdout, "the task to start")
    linux.output("pause", drone.name)
    linux.output("resume", drone.name)
    wait_for(lambda: "stopped" in client.stdout and processes_with(word), "the task to go on")
    drone.kill()
    wait_for(lambda: not processes_with(word), "the child to end")
