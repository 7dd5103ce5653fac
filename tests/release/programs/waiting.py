"""Shows that it still has all that it was submitted with."""

import os
import sys
from pathlib import Path

import tasksupport

tasksupport.finalize(
    {
        "args": sys.argv[1:],
        "factor": int(Path("data/factor.txt").read_text()),
        "colour": os.environ["COLOUR"],
        "threads": os.environ["OMP_NUM_THREADS"],
        "gpus": os.environ["CUDA_VISIBLE_DEVICES"],
        "subtask": tasksupport.spawn("invert.py", 4).result(),
    }
)
