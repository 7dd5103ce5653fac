"""Leaves output, a notice, saved files and a result that is too large for a record."""

import sys
from pathlib import Path

import tasksupport
from tasksupport import CurrentTask

print("out:", *sys.argv[1:])
print("err: año", file=sys.stderr)
CurrentTask.save("tables/small.csv", "1,1\n2,4\n")
CurrentTask.save("large.bin", bytes(range(256)) * 300)
tasksupport.spawn("invert.py", 0)  # Nobody asks for its failure, which makes a notice.
factor = int(Path("data/factor.txt").read_text())
tasksupport.finalize({"factor": factor, "large": "ab" * 40_000})
