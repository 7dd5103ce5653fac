"""The README's example on Windows: with no hive, and then with each role beside Linux nodes."""

import re

from tests.test_docs import BLOCK
from tests.windows.machines import ROOT

BLOCKS = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))
[SCRIPT] = [body for name, _, body in BLOCKS if name == "fibonacci.py"]
[CONSOLE] = [body for _, language, body in BLOCKS if language == "console"]
[PROGRAM] = [body for name, language, body in BLOCKS if language == "python" and not name]


def test_the_example_runs_on_an_embedded_hive(windows):
    windows.write("fibonacci.py", SCRIPT)
    assert windows.output("run", "--local", "--slots", 1, "fibonacci.py", 10) == "55\n"


def test_the_example_runs_on_a_hive_of_both_systems(windows, linux):
    windows.overlord("--slots", 1).wait_for_log("working as")
    linux.drone()
    windows.write("fibonacci.py", SCRIPT.replace("\n", "\r\n").encode())
    steps = re.findall(r"^\$ (\w+) (.*)\n((?:[^$].*\n)*)", CONSOLE, re.MULTILINE)
    assert len(steps) == 3
    for program, words, shown in steps:
        done = (windows.run if program == "hive" else windows.python)(*words.split())
        assert (done.stdout.splitlines(), done.returncode) == (shown.splitlines(), 0), done.stderr
        assert "embedded" not in done.stderr
    windows.write("program.py", PROGRAM)
    done = windows.python("program.py")
    assert done.returncode == 0, done.stderr
