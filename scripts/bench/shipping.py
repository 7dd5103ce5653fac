"""What it costs to ship a large project, as the table in docs/shipping.md.

python scripts/bench/shipping.py
"""

import os
import random
import resource
import subprocess
import tempfile
from pathlib import Path

from nodes import HIVE, cpu_seconds, running_hive, wait_until_quiet

from hive.sizes import size_text

FILES, MODULES, DATA_FILE_BYTES = 5000, 500, 10_000
RUNNERS = 4
TRAIN = ("python", "-m", "lab.train")
FUNCTION = '''
def step_{n}(rows, scale={n}):
    """Adds up the rows that pass the threshold."""
    total = {{"count": 0, "sum": 0.0}}
    for index, row in enumerate(rows):
        if row.get("weight", 0) > scale and index % 2:
            total["count"] += 1
            total["sum"] += math.sqrt(row["weight"]) / scale
    return json.dumps(total, sort_keys=True)
'''


def make_project(folder):
    noise = random.Random(0)
    module = "import json\nimport math\n" + "".join(FUNCTION.format(n=n) for n in range(15))
    texts = {f"lab/part_{n}.py": f"# Part {n}\n{module}" for n in range(MODULES - 2)}
    texts |= {"lab/__init__.py": "", "lab/train.py": "import lab.part_0\n"}
    texts["pyproject.toml"] = '[project]\nname = "lab"\nversion = "1"\n'
    files = {name: text.encode() for name, text in texts.items()}
    for n in range(FILES - len(files)):
        files[f"data/{n // 100}/{n}.bin"] = noise.randbytes(DATA_FILE_BYTES)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def stored_bytes():
    """The size of the overlord's blobs."""
    files = Path(os.environ["HIVE_HOME"]).glob("data/overlord-*/blobs/[!.]*")
    return sum(file.stat().st_size for file in files)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        running_hive(1, 1, 1, "--nice", "0") as (address, _, drones),
    ):
        empty, project = Path(folder, "empty"), Path(folder, "project")
        empty.mkdir()
        make_project(project)

        def totals():
            own = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            return own, cpu_seconds(drones), stored_bytes()

        def cost(cwd, verb, *words):
            """The CPU seconds of the command and of the drone, and the bytes sent."""
            before = totals()
            command = [*HIVE, verb, "--connect", address, "--quiet", *words]
            subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, check=True)
            wait_until_quiet(drones)
            return [after - start for after, start in zip(totals(), before, strict=True)]

        def row(title, client, drone, sent):
            size = size_text(sent) if sent else "Nothing"
            print(f"| {title} | {client:.2f} | {drone:.2f} | {size} |", flush=True)

        def further_runner(cwd, *words):
            few, many = (
                cost(cwd, "map", "--isolate", "--range", str(count), *words)[1]
                for count in (1, 1 + RUNNERS)
            )
            return (many - few) / RUNNERS

        cost(empty, "run", "python", "-c", "pass")  # fills the caches that all jobs share
        print("| | The whole `hive` command | Drone | Sent |\n|---|---|---|---|")
        row("A command that ships nothing", *cost(empty, "run", "python", "-c", "pass"))
        row("The first time", *cost(project, "run", *TRAIN))
        row("Again, unchanged", *cost(project, "run", *TRAIN))
        with (project / "lab/part_7.py").open("a") as module:
            module.write("EDITED = True\n")
        row("After editing one module", *cost(project, "run", *TRAIN))
        full, bare = further_runner(project, *TRAIN), further_runner(empty, "python", "-c", "pass")
        print(
            f"| Each further runner, under `--isolate` | | {full:.2f}, "
            f"against {bare:.2f} with no files | |"
        )


if __name__ == "__main__":
    main()
