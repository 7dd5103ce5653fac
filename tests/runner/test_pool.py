"""A pool's worker behaves as a worker of ProcessPoolExecutor does. The cases are in `programs/`."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAMS = Path(__file__).with_name("programs")
CHECKS = re.findall(r"^def check_(\w+)", (PROGRAMS / "pools.py").read_text(), re.MULTILINE)


def run(hive, *command):
    environment = {**os.environ, **hive}
    done = subprocess.run(
        [sys.executable, *command], cwd=PROGRAMS, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def pools(standing_hive):
    return run(standing_hive, "pools.py")


@pytest.mark.parametrize("check", CHECKS)
def test_in_a_program(pools, check):
    failure = json.loads(pools.stdout)[f"check_{check}"]
    assert not failure, failure


def test_log_lines_have_the_programs_level_and_format(pools):
    assert "[app] step one" in pools.stderr and "hidden" not in pools.stderr


def test_generated_programs_answer_as_plain_python_does_or_name_what_cannot_travel(standing_hive):
    compared, refused = map(int, run(standing_hive, "generated.py", "0", "40").stdout.split())
    assert compared > 300 and refused > 0


def test_the_command_shows_a_calls_arguments(standing_hive):
    program = "import hive\nwith hive.Executor() as p: p.submit(str.format, '{n}', n=3).result()"
    run(standing_hive, "-c", program)
    jobs = json.loads(run(standing_hive, "-m", "hive", "jobs", "--json").stdout)
    (job,) = (job["id"] for job in jobs if job["title"].startswith("Executor: str.format,"))
    line = json.loads(run(standing_hive, "-m", "hive", "result", job).stdout)
    assert (line["input"][1:], line["result"]) == ([["{n}"], {"n": 3}], "3")
