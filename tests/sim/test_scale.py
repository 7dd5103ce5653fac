"""The benchmark of larger hives drives the simulator, so it must follow the simulator's changes."""

import runpy
from pathlib import Path


def test_the_benchmark_of_larger_hives_measures_a_small_one():
    script = Path(__file__).parents[2] / "scripts/bench/scale.py"
    per_task, _, killed, silent = runpy.run_path(str(script))["measure"](4, 2).split(" | ")
    assert 5 < float(per_task) < 40
    assert float(killed.removesuffix(" s")) < 1 < float(silent.removesuffix(" s")) < 7
