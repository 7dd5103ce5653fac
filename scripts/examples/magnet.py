"""A long simulation that goes on from its checkpoint: a magnet's spins, at a given temperature.

hive run scripts/examples/magnet.py 2.2 100000
hive map --grid t=2.0,2.2,2.4,2.6 --format table python scripts/examples/magnet.py {t} 100000

Stop any drone meanwhile. The result, and the file with one row for each sweep, come out the same.
"""

import math
import random
import sys

from tasksupport import CurrentTask, finalize

SIDE = 24
CELLS = SIDE * SIDE


def neighbours(cell):
    row, column = divmod(cell, SIDE)
    beside = [row * SIDE + (column + step) % SIDE for step in (-1, 1)]
    return [*beside, (cell - SIDE) % CELLS, (cell + SIDE) % CELLS]


NEIGHBOURS = [neighbours(cell) for cell in range(CELLS)]


def sweep(spins, temperature, dice):
    """One step of the Metropolis method for each spin of the Ising model."""
    for cell, around in enumerate(NEIGHBOURS):
        cost = 2 * spins[cell] * sum(spins[other] for other in around)
        if cost <= 0 or dice.random() < math.exp(-cost / temperature):
            spins[cell] = -spins[cell]


if len(sys.argv) != 3:
    raise SystemExit("usage: magnet.py TEMPERATURE SWEEPS")
temperature, sweeps = float(sys.argv[1]), int(sys.argv[2])

# Everything that the next sweep depends on is in the checkpoint, the random numbers too.
done, spins, dice, total = CurrentTask.restore((0, [1] * CELLS, random.Random(1), 0.0))

# A restored task finds this file as it was at the checkpoint, so it adds to it.
with open("magnetisation.csv", "a" if done else "w") as table:
    while done < sweeps:
        sweep(spins, temperature, dice)
        done, now = done + 1, abs(sum(spins)) / CELLS
        total += now
        print(f"{done},{now}", file=table)
        CurrentTask.checkpoint((done, spins, dice, total))
        CurrentTask.progress(done, sweeps)

finalize({"magnetisation": total / sweeps})
