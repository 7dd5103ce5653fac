"""Runs each example as its docstring says, and checks it by another method."""

import json
import math
import re
import shutil
import struct
import subprocess
import sys
import zlib
from collections import Counter
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

EXAMPLES = Path(__file__).parent.parent / "scripts" / "examples"


def hive(command, *arguments, cwd=EXAMPLES):
    """Each line of the output, decoded."""
    done = subprocess.run(
        [sys.executable, "-m", "hive", command, "--local", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_fib():
    golden = (1 + math.sqrt(5)) / 2
    assert hive("run", "fib.py", 10) == [round(golden**10 / math.sqrt(5))]


def test_square():
    lines = hive("map", "--range", 5, "square.py")
    assert [(line["input"], line["result"]) for line in lines] == list(enumerate([0, 1, 4, 9, 16]))


@pytest.mark.parametrize(("limit", "published"), [(2, 0), (3, 1), (10**7, 664_579)])
def test_primes(limit, published):
    assert hive("run", "primes.py", limit) == [published]


def test_queens():
    def peaceful(columns):
        return all(len({c + s * r for r, c in enumerate(columns)}) == 7 for s in (1, -1))

    assert hive("run", "queens.py", 7) == [sum(map(peaceful, permutations(range(7))))]


def test_salesman():
    cities = [(n * n * 37 % 101, n**3 * 53 % 103) for n in range(9)]

    def length(tour):
        stops = [cities[n] for n in tour]
        return sum(
            round(math.dist(a, b)) for a, b in zip(stops, stops[1:] + stops[:1], strict=True)
        )

    [result] = hive("run", "--slots", 2, "salesman.py", 9)
    shortest = min(length([0, *others]) for others in permutations(range(1, 9)))
    assert sorted(result["tour"]) == list(range(9))
    assert result["length"] == length(result["tour"]) == shortest
    assert result["nodes"]["sharing"] < result["nodes"]["alone"]


def words_in(*paths):
    text = " ".join(path.read_text("utf-8") for path in paths).lower()
    return Counter("".join(letter if letter.isalpha() else " " for letter in text).split())


def test_wordcount():
    folder = EXAMPLES / "wordcount"
    words = words_in(*folder.glob("texts/*.txt"))
    [result] = hive("run", "--dep", "texts", "wordcount.py", "texts", cwd=folder)
    assert result["words"] == words.total()
    assert list(result["commonest"].values()) == [count for _, count in words.most_common(5)]
    assert result["commonest"].items() <= words.items()


def test_wordcount_by_file():
    folder = EXAMPLES / "wordcount"
    lines = hive("map", "--files", "texts/*.txt", "count_file.py", cwd=folder)
    files = sorted(folder.glob("texts/*.txt"))
    assert [line["result"] for line in lines] == [words_in(file) for file in files]


def test_sparse_product():
    size = 90
    left, right = np.zeros((2, size, size), int)
    rows = np.arange(size)
    for k in range(1, 9):
        left[rows, (3 * rows + k * k) % size] = right[rows, (5 * rows + k * k) % size] = (
            rows % 7 + k
        )
    dense = left @ right
    expected = {"nonzero": np.count_nonzero(dense), "sum": dense.sum(), "trace": dense.trace()}
    assert hive("run", "sparse_product.py", size) == [expected]


def test_regions():
    y, x = np.mgrid[:100, :100]
    labels, count = ndimage.label(np.sin(x / 5) + np.sin(y / 7) + np.sin((x + 2 * y) / 23) > 0.4)
    largest = np.bincount(labels.ravel())[1:].max()
    assert hive("run", "regions.py", 100) == [{"regions": count, "largest": largest}]


def test_pipeline():
    readings = np.arange(30_000) ** 2 % 1009
    kept = readings[readings <= 900]
    assert hive("run", "pipeline.py", 3) == [{"kept": len(kept), "sum": kept.sum()}]


def png_pixels(data):
    assert data[:8] == b"\x89PNG\r\n\x1a\n"
    chunks, at = {}, 8
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 4])
        assert zlib.crc32(data[at + 4 : end]) == int.from_bytes(data[end : end + 4])
        chunks[data[at + 4 : at + 8]], at = data[at + 8 : end], end + 4
    width, height = struct.unpack(">II", chunks[b"IHDR"][:8])
    rows = np.frombuffer(zlib.decompress(chunks[b"IDAT"]), np.uint8).reshape(height, width + 1)
    return rows[:, 1:]


def test_mandelbrot(tmp_path):
    size = 100
    y, x = np.mgrid[:size, :size]
    real, imaginary = 3 * x / size - 2.25, 3 * y / size - 1.5
    a, b = np.zeros((2, size, size))
    inside, expected = np.ones((size, size), bool), np.zeros((size, size), int)
    for _ in range(255):
        a, b = (a * a - b * b + real) * inside, (2 * a * b + imaginary) * inside
        inside &= np.hypot(a, b) <= 2
        expected += inside
    hive("run", "--out-dir", tmp_path, "mandelbrot.py", size)
    assert (png_pixels((tmp_path / "mandelbrot.png").read_bytes()) == expected).all()


@pytest.mark.registry
def test_spectrum():
    lines = hive("map", "--range", "1:6", "spectrum.py")
    exact = [2 * math.sin(n * math.pi / (2 * n + 2)) for n in range(1, 6)]
    assert [line["result"] for line in lines] == pytest.approx(exact)


def test_magnet(tmp_path):
    onsager = (1 - math.sinh(2 / 2.0) ** -4) ** (1 / 8)
    (result,) = hive("run", "--out-dir", tmp_path, "magnet.py", 2.0, 300)
    assert result["magnetisation"] == pytest.approx(onsager, abs=0.02)
    rows = np.loadtxt(tmp_path / "magnetisation.csv", delimiter=",")
    assert rows[:, 0].tolist() == list(range(1, 301))
    assert rows[:, 1].mean() == pytest.approx(result["magnetisation"])


def test_the_demo_prints_the_readmes_table_and_names_the_next_step(tmp_path):
    scripts = shutil.copytree(EXAMPLES.parent, tmp_path / "scripts")
    done = subprocess.run([sys.executable, scripts / "demo.py"], capture_output=True, text=True)
    readme = (EXAMPLES.parents[1] / "README.md").read_text("utf-8")
    [table] = re.findall(r"^lr +seed .*?(?=^```)", readme, re.MULTILINE | re.DOTALL)
    assert table in done.stdout, done.stderr
    assert done.stdout.endswith("docs/tutorial.md.\n")

    x, y = np.loadtxt(scripts / "examples/project/data/points.csv", delimiter=",", skiprows=1).T
    models = [json.loads(path.read_text()) for path in scripts.rglob("hive-out/*/*/model.json")]
    best = pytest.approx(np.polyfit(x, y, 1)[0], abs=0.15)
    assert [model["slope"] for model in models] == [best] * 6
