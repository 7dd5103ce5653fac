import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sim import bugs
from tests.sim.scenario import conditions_of, simulate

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


def complaints(conditions, first):
    """Starting at a seed that has shown the bug before only saves time."""
    for seed in (seed for seed in range(first, first + 2000) if conditions_of(seed) == conditions):
        try:
            simulate(seed)
        except AssertionError as error:
            print(seed, error)
            yield str(error)


@pytest.mark.parametrize(
    ("plant", "conditions", "first", "complaint"),
    [
        (bugs.replicas_are_never_invited, "calm", 0, "is whole on enough disks|finishes"),
        (bugs.claims_of_tasks_are_dropped, "calm", 703, "ran twice without a fault"),
        (bugs.results_are_falsified, "calm", 0, r"gave -?\d+, not"),
        (bugs.replicas_skip_result_blobs, "calm", 0, "is whole on enough disks"),
        (bugs.expiry_deletes_running_jobs, "long", 0, "expired while it was running"),
        (bugs.output_is_dropped, "calm", 0, "has the wrong output"),
        (bugs.saved_files_are_dropped, "calm", 0, "has the wrong files"),
        (bugs.forget_markers_are_ignored, "storm", 682, "stays forgotten"),
        (bugs.values_are_deleted_while_needed, "calm", 0, "ran twice without a fault"),
        (bugs.drained_drones_take_their_values_along, "calm", 2026, "ran twice without a fault"),
        (bugs.checkpoints_are_never_found, "drones", 59, "went on from 0, not"),
        (bugs.tasks_leave_ahead_of_their_checkpoints, "drones", 122, "went on from"),
        (bugs.drones_always_say_that_they_are_blocked, "calm", 8, "gave Deadlock, not"),
        (bugs.retries_are_ignored, "calm", 0, "gave ConnectionError, not"),
    ],
)
def test_the_checker_catches_a_planted_bug(monkeypatch, plant, conditions, first, complaint):
    plant(monkeypatch)
    assert any(re.search(complaint, text) for text in complaints(conditions, first))
