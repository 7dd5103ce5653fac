import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sim import bugs
from tests.sim.scenario import simulate

SEEDS = 150
CHUNK = 25


@pytest.mark.parametrize("first", range(0, SEEDS, CHUNK))
def test_every_promise_is_kept_through_random_faults(first):
    for seed in range(first, first + CHUNK):
        try:
            simulate(seed)
        except Exception as error:
            error.add_note(f"Replay it with: python -m tests.sim {seed}")
            raise


def test_a_seed_replays_the_same_run_in_any_process():
    code = "from tests.sim.scenario import simulate; print([simulate(n) for n in range(8)])"
    runs = {
        subprocess.run(
            [sys.executable, "-c", code],
            env={**os.environ, "PYTHONHASHSEED": salt},
            cwd=Path(__file__).parents[2],
            capture_output=True,
            check=True,
            text=True,
        ).stdout
        for salt in ("1", "2")
    }
    assert runs == {f"{[simulate(n) for n in range(8)]}\n"}


def complaints():
    for seed in range(1000):
        try:
            simulate(seed)
        except AssertionError as error:
            yield str(error)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (bugs.replicas_are_never_invited, r"never came true: \w+ finishes"),
        (bugs.claims_of_tasks_are_dropped, "ran twice without a fault"),
        (bugs.results_are_falsified, r"gave -?\d+, not"),
        (bugs.replicas_skip_result_blobs, "is whole on enough disks"),
        (bugs.expiry_deletes_running_jobs, "expired while it was running"),
        (bugs.output_is_dropped, "has the wrong output"),
        (bugs.saved_files_are_dropped, "has the wrong files"),
        (bugs.forget_markers_are_ignored, "stays forgotten|nothing is left of"),
        (bugs.retries_are_ignored, "gave ConnectionError, not"),
    ],
)
def test_the_checker_catches_a_planted_bug(monkeypatch, plant, complaint):
    plant(monkeypatch)
    assert any(re.search(complaint, text) for text in complaints())
