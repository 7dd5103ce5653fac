"""Fits a line to data/points.csv by gradient descent. It does not import Hive.

hive map --grid lr=0.1,0.01 --grid seed=0:3 python -m lab.train --lr {lr} --seed {seed}
"""

import argparse
import csv
import json
import random
from pathlib import Path


def fit(points, rate, steps, seed):
    chance, slope, intercept = random.Random(seed), 0.0, 0.0
    for _ in range(steps):
        x, y = points[int(chance.random() * len(points))]
        error = slope * x + intercept - y
        slope, intercept = slope - rate * error * x, intercept - rate * error
    return slope, intercept


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--lr", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=200_000)
    options = parser.parse_args()
    with open("data/points.csv", newline="") as file:
        points = [(float(row["x"]), float(row["y"])) for row in csv.DictReader(file)]
    slope, intercept = fit(points, options.lr, options.steps, options.seed)
    Path("model.json").write_text(json.dumps({"slope": slope, "intercept": intercept}) + "\n")
    loss = sum((slope * x + intercept - y) ** 2 for x, y in points) / len(points)
    print(json.dumps({"slope": round(slope, 3), "loss": round(loss, 4)}))


if __name__ == "__main__":
    main()
