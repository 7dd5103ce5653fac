"""Reading input and lowering priority. What this machine lacks is imitated."""

import os
import pty
import shutil
import subprocess
import time
from unittest import mock

import psutil
import pytest

from hive.system.linux import activity as linux
from hive.system.linux.x_display import XDisplay
from hive.system.macos import activity as macos
from hive.system.macos import priority as macos_priority
from tests.cluster import wait_for


def test_typing_in_a_terminal_is_seen():
    keyboard, terminal = pty.openpty()
    os.utime(terminal, (time.time() - 1000,) * 2)
    device = os.fstat(terminal).st_rdev
    os.write(terminal, b"output is not input\n")
    assert linux._seconds_by_terminals([device])[0] >= 1000
    os.write(keyboard, b"ls\n")
    os.read(terminal, 100)
    assert linux._seconds_by_terminals([device])[0] < 500
    os.close(keyboard)
    os.close(terminal)


@pytest.mark.skipif(not (shutil.which("Xvfb") and shutil.which("xdotool")), reason="needs Xvfb")
def test_the_mouse_of_an_x_display_is_seen_and_its_end_is_survived():
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "64x64x8"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            display = XDisplay(f":{server.stdout.readline().strip()}")
            wait_for(lambda: display.seconds_since_input() > 0.3)
            began = time.monotonic()
            subprocess.run(
                ["xdotool", "mousemove", "9", "9"], env={**os.environ, "DISPLAY": display.name}
            )
            assert display.seconds_since_input() < time.monotonic() - began + 0.1
        finally:
            server.terminate()
    assert [display.seconds_since_input() for _ in range(2)] == [None, None]


@pytest.mark.parametrize(
    ("changes", "seconds"),
    [
        ({}, 0),
        ({"IdleHint": "yes"}, 100),
        ({"IdleSinceHint": "0"}, None),
        ({"Class": "greeter"}, None),
        ({"Type": "tty"}, None),
    ],
)
def test_logind_is_believed_only_about_a_desktop_that_reports_to_it(monkeypatch, changes, seconds):
    session = {"Class": "user", "Type": "wayland", "IdleHint": "no", "IdleSinceHint": "900000000"}
    answers = {
        ("show-seat", "seat0"): {"ActiveSession": "2"},
        ("show-session", "2"): session | changes,
    }
    monkeypatch.setattr(linux, "_SEAT", os.devnull)
    monkeypatch.setattr(linux, "_loginctl", lambda *words: answers[words])
    monkeypatch.setattr(linux, "time", mock.Mock(time=lambda: 1000))
    assert linux._seconds_by_logind() == seconds


def test_macos_gives_its_idle_time_in_nanoseconds(monkeypatch):
    monkeypatch.setattr(macos, "_IOREG", ("echo", '  |   "HIDIdleTime" = 2500000000'))
    assert macos.MacInputClock().read(()) == {"the keyboard and mouse": 2.5}


def test_macos_puts_only_the_nicest_tasks_in_the_background():
    with mock.patch("os.getpriority", return_value=0), mock.patch("os.setpriority") as calls:
        macos_priority.lower_priority(7, 10)
        macos_priority.lower_priority(8, 19)
    expected = [(os.PRIO_PGRP, 7, 10), (os.PRIO_PGRP, 8, 19), (4, 8, 0x1000)]
    assert [call.args for call in calls.call_args_list] == expected


def test_macos_lowers_the_disk_policy_that_runners_inherit():
    with mock.patch.object(macos_priority, "c_library") as library:
        library().setiopolicy_np.return_value = -1
        with pytest.raises(PermissionError):
            macos_priority.prepare_to_lower()
        library().setiopolicy_np.assert_called_once_with(0, 0, 4)


def test_a_process_with_brackets_in_its_name_is_read_as_psutil_reads_it(tmp_path):
    (program := tmp_path / "a) S 1 (b").symlink_to(shutil.which("cat"))
    with subprocess.Popen(["cat"], executable=program, stdin=subprocess.PIPE) as process:
        wait_for(lambda: psutil.Process(process.pid).name() == program.name)
        before = sum(psutil.Process().cpu_times()[:2])
        found = linux.read_processes()
    assert found[process.pid][:2] == (os.getpid(), program.name)
    assert found[process.pid].started >= found[os.getpid()].started > 0
    assert before - 0.01 < found[os.getpid()].own < sum(psutil.Process().cpu_times()[:2]) + 0.01
