import json
import os
import re
import signal
import socket
import subprocess

import pytest

from hive.net.key import Key
from tests.cluster import EXAMPLES, HIVE, wait_for
from tests.standing import NAPPER, napping, wait_until_gone

SQUARE = EXAMPLES / "square.py"


def refused(done, code, words):
    assert (done.returncode, done.stdout) == (code, ""), done.stderr
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert len(re.findall("^hive: ", done.stderr, re.MULTILINE)) == 1


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run missing.py", "missing.py does not exist"),
        ("run python3 missing.py", "missing.py does not exist"),
        ("run fine", "Did you mean fine.py?"),
        ("map --files a.csv b.csv gzip", "put it in quotes"),
        ("map --grid a=1,2 echo {b}", "The items have {a}"),
        ("map --grid a=1,2 python fine.py", "Put {a} where"),
        ("map --range 2 echo {=uq=}", "not a placeholder"),
        ("map --grid n=1 n=2 echo {n}", "no braces or spaces"),
        ("map --files fol* du", "matches only folders"),
        ("run --timeout soon fine.py", "such as 90, 30m"),
        ("map --files a.csv b.csv fine.py", "put it in quotes"),
        ("run broken.py", 'broken.py", line 2'),
        ("run --dep missing.txt fine.py", "missing.txt"),
        ("run --timeout nan fine.py", "timeout must be a positive number"),
        ("run --env A fine.py", "NAME=VALUE"),
        ("run --connect lab1:x fine.py", "HOST:PORT"),
        ("submit --local fine.py", "cannot detach"),
        ("map fine.py --range 3", "before the script's name"),
    ],
)
def test_a_mistake_gets_one_message_and_code_2(cluster, command, words):
    for name in ("fine.py", "a.csv", "b.csv"):
        cluster.script(name, "")
    (cluster.folder / "folder").mkdir()
    cluster.script("broken.py", "x = 1\ndef (:\n")
    refused(cluster.run(*command.split()), 2, words)


def test_a_hive_that_cannot_be_used_gets_one_message_and_code_125(shared):
    stranger = {"HIVE_KEY": Key.generate().text}
    refused(shared.run("run", SQUARE, 2, env=stranger), 125, "key")
    refused(shared.run("run", "--connect", "127.0.0.1:1", SQUARE, 2), 125, "127.0.0.1:1")
    refused(shared.run("submit", SQUARE, env={"HIVE_KEY": "", "HIVE_HOME": "new"}), 125, "no key")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused(shared.run("overlord", "--port", port), 125, str(port))


def test_with_no_hive_in_reach_an_embedded_one_is_used_and_named(cluster):
    done = cluster.run("run", "--slots", 1, SQUARE, 7, env={"HIVE_KEY": Key.generate().text})
    assert (done.returncode, done.stdout) == (0, "49\n")
    assert "embedded hive with 1 slot (no other answered" in done.stderr


def test_bytes_and_arguments_pass_untouched_and_the_result_is_the_last_line(shared):
    shared.script(
        "bytes.py",
        r"""
        import os, sys, tasksupport
        tasksupport.finalize({"args": sys.argv[1:], "set": {1}})
        os.write(1, b"\xff\x00\r\nno newline")
        os.write(2, b"\xfe")
        """,
    )
    args = ["--help", "--", "-q", "", "a b", os.fsdecode(b"\xe9")]
    done = shared.run("run", "-q", "bytes.py", *args, text=False)
    output, _, last = done.stdout.removesuffix(b"\n").rpartition(b"\n")
    assert (done.returncode, output, done.stderr) == (0, b"\xff\x00\r\nno newline", b"\xfe")
    assert json.loads(last) == {"args": args, "set": "{1}"}


@pytest.mark.parametrize(
    ("source", "code", "words"),
    [
        ("import sys; sys.exit(42)", 42, ""),
        ("x = 1\nimport not_installed", 1, 'task.py", line 2'),
        ("import os; os.kill(os.getpid(), 11)", 139, "SIGSEGV"),
    ],
)
def test_the_exit_code_is_the_scripts(shared, source, code, words):
    done = shared.run("run", "-q", shared.script("task.py", source))
    assert (done.returncode, done.stdout) == (code, "")
    assert words in done.stderr
    assert done.stderr.count("  File ") <= 1


@pytest.mark.parametrize(("limit", "seconds"), [("0.2", "0.2"), ("0.005m", "0.3")])
def test_a_timeout_gives_124(shared, limit, seconds):
    done = shared.run("run", "--timeout", limit, shared.script("nap.py", NAPPER), "pid")
    assert done.returncode == 124
    assert seconds in done.stderr


@pytest.mark.parametrize(
    ("flags", "number", "code"),
    [((), signal.SIGINT, 130), (("--local",), signal.SIGINT, 130), ((), signal.SIGTERM, 143)],
)
def test_output_is_live_and_an_interrupt_stops_the_task(shared, tmp_path, flags, number, code):
    shared.script("nap.py", f"    print('so far')\n{NAPPER}")
    command = shared.start("run", *flags, "nap.py", tmp_path / "pid")
    task = napping(tmp_path / "pid")
    wait_for(lambda: command.stdout == "so far\n")
    command.signal(number)
    assert command.wait() == code
    assert "cancelled" in command.stderr
    wait_until_gone(task)


def test_job_options_reach_the_task(shared, tmp_path):
    shared.script(
        "look.py",
        """
        import os, tasksupport as t
        if t.CurrentTask.attempt < 3:
            raise OSError("not yet")
        t.CurrentTask.save("deep/name.txt", b"kept")
        names = "WHO", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS"
        t.finalize([os.getcwd(), *map(os.environ.get, names)])
        """,
    )
    flags = "--retries", 2, "--env", "WHO=a=b", "--needs", "gpu=1", "--cpus", 2, "--isolate"
    done = shared.run("run", *flags, "--cwd", ".", "--out-dir", "got", "look.py")
    assert json.loads(done.stdout) == [str(tmp_path), "a=b", "0", "2"]
    assert (tmp_path / "got/deep/name.txt").read_text() == "kept"
    assert "saved 1 file in got" in done.stderr


def test_a_folder_that_the_drone_lacks_is_named(shared):
    done = shared.run("run", "--cwd", "/no/such/folder", SQUARE, 2)
    assert done.returncode == 1
    assert "/no/such/folder" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_file_that_cannot_be_saved_is_told(shared, tmp_path):
    shared.script(
        "files.py", "import tasksupport as t; t.CurrentTask.save('a', b''); open('left', 'w')"
    )
    done = shared.run("run", "--out-dir", "files.py", "files.py")
    assert done.returncode == 125
    assert "cannot save 'a'" in done.stderr
    assert "cannot save 'left'" in done.stderr


def test_a_need_that_no_drone_meets_is_told_at_once(shared):
    command = shared.start("run", "--needs", "gpu=9", SQUARE, 2)
    command.wait_for_log("waiting for a drone with gpu=9")
    command.signal(signal.SIGINT)
    assert command.wait() == 130


def test_copies_that_disagree_are_reported_even_when_quiet(shared):
    shared.script("dice.py", "import os, tasksupport; tasksupport.finalize(os.urandom(8).hex())")
    assert "mismatch" in shared.run("run", "-q", "--copies", 2, "dice.py").stderr
    done = shared.run("run", "-q", "--copies", 2, SQUARE, 3)
    assert (done.returncode, done.stdout, done.stderr) == (0, "9\n", "")


def test_a_full_or_closed_stdout_does_no_harm(shared):
    def redirected(how):
        command = ["sh", "-c", f'"$@" {how}', "sh", *HIVE, "run", "-q", SQUARE, "3"]
        return subprocess.run(command, capture_output=True, text=True)

    refused(redirected(">/dev/full"), 125, "cannot write to stdout")
    assert redirected(">&- 2>&- <&-").returncode == 0


@pytest.mark.parametrize(("command", "unbuffered"), [("key", ""), ("jobs", ""), ("status", "1")])
def test_no_command_takes_a_full_stdout_for_success(shared, command, unbuffered):
    to_full = ["sh", "-c", '"$@" >/dev/full', "sh"]
    done = shared.run(command, prefix=to_full, env={"PYTHONUNBUFFERED": unbuffered})
    refused(done, 125, "cannot write to stdout")


def test_a_deleted_current_folder_is_named(shared):
    in_deleted = ["sh", "-c", 'mkdir gone && cd gone && rmdir ../gone && "$@"', "sh"]
    refused(shared.run("run", "echo", prefix=in_deleted), 2, "current folder has been deleted")


def test_verbose_tells_what_a_job_waits_for_and_where_its_task_ran(shared):
    done = shared.run("run", "--verbose", "--quiet", SQUARE, 3)
    assert done.stdout == "9\n"
    steps = r"submitting square.py 3.*sending tasks 0 to 0.*task 0 succeeded on \S+, attempt 1"
    assert re.search(steps, done.stderr, re.DOTALL), done.stderr
    waiting = shared.start("run", "-v", "-q", "--needs", "fpga", SQUARE, 3)
    waiting.wait_for_log(r"0 of 1 tasks ended; waiting for .*fpga")
    waiting.signal(signal.SIGINT)
    assert waiting.wait() == 130
