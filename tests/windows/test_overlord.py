"""A Windows overlord beside Linux nodes."""

import json
import signal

from tests.cluster import wait_for

LARGE_RESULTS = """
    import pathlib, sys, time, tasksupport
    number, gate = tasksupport.CurrentTask.args
    pathlib.Path(f"{gate}.{number}").touch()
    while number >= 2 and not pathlib.Path(gate).exists():
        time.sleep(0.05)
    tasksupport.finalize(f"{number}\\r\\n\\x1a" * 100_000)
"""


def test_it_takes_over_a_job_and_still_has_it_after_a_restart(windows, linux, tmp_path):
    first = linux.overlord()
    linux.drone()
    linux.write("large.py", LARGE_RESULTS)
    gate = tmp_path / "gate"
    second = windows.overlord()
    assert second.address == f"{windows.host.address}:7420"
    linux.wait_for_hive(overlords=2, drones=1)
    job = linux.output("submit", "--range", 4, "large.py", gate).strip()
    wait_for(lambda: any(tmp_path.glob("gate.[23]")), "either task that waits at the gate")
    first.kill()
    gate.touch()
    expected = [f"{number}\r\n\x1a" * 100_000 for number in range(4)]

    def results():
        return [json.loads(line)["result"] for line in linux.output("result", job).splitlines()]

    assert results() == expected
    second.kill()
    third = windows.overlord()
    assert results() == expected

    rival = windows.run("overlord", "--data-dir", windows.name_of(windows.home / "data/overlord-1"))
    assert "another overlord is using" in rival.stderr
    third.signal(signal.SIGINT)  # Wine passes it on as Ctrl-C
    assert third.wait() == 0
    third.wait_for_log("has left the ring")


def test_its_drone_refuses_names_that_differ_in_case_and_reads_files_of_any_drive(
    windows, linux, tmp_path
):
    windows.overlord("--slots", 1).wait_for_log("working as")
    for name in ("a.txt", "A.txt"):
        linux.write(name, name)
    linux.write("read.py", "print(open('a.txt').read(), open('A.txt').read())")
    done = linux.run("run", "read.py")
    assert (done.returncode != 0, done.stdout) == (True, "")
    assert "both 'A.txt' and 'a.txt', which this disk does not tell apart" in done.stderr

    (tmp_path / "in.txt").write_text("far")
    windows.write(
        "copier.py", "import shutil, sys; shutil.copy(sys.argv[1], sys.argv[1] + '.copy')"
    )
    windows.output("map", "--in-place", "--files", windows.name_of(tmp_path / "*.txt"), "copier.py")
    assert (tmp_path / "in.txt.copy").read_text() == "far"
