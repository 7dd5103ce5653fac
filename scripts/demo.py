"""Sweeps the example project over a grid, on this machine alone, and explains the output."""

import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parent / "examples" / "project"
SWEEP = "map --local --grid lr=0.1,0.01 --grid seed=0:3 --format table"
COMMAND = "python -m lab.train --lr {lr} --seed {seed}"

BEFORE = f"""\
scripts/examples/project is an ordinary Python project: it does not import Hive.
This runs it six times, once for each learning rate and seed:

  hive {SWEEP} {COMMAND}
"""
AFTER = """
Each row is one run. lr and seed come from the grid, and slope and loss from the last line
that the run printed. Each run's model.json is under scripts/examples/project/hive-out.

--local kept the work on this machine. To spread the same command over several machines,
go on with docs/tutorial.md."""

print(BEFORE, flush=True)
words = [sys.executable, "-m", "hive", *SWEEP.split(), *COMMAND.split()]
if code := subprocess.run(words, cwd=PROJECT, check=False).returncode:
    sys.exit(code)
print(AFTER)
