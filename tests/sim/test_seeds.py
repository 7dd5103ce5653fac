import os
import subprocess
import sys
from pathlib import Path

import pytest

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
