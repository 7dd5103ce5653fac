"""Writes the folder of one release. `scripts/make-release-fixtures` runs it in that release's
environment, so every `hive` command here is the released one."""

import json
import os
import shutil
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tests.cluster import Cluster, wait_for
from tests.release.observed import OBSERVATIONS, declared

HERE = Path(__file__).parent
WORK = Path("/tmp/hive-release")
"""Pickled functions hold the path of their script, so this one is fixed and says nothing. It is an
empty file system that only this run sees."""
LEFT_OUT = shutil.ignore_patterns("cache", "*.lock", "*.ballast", "*.reserve")


def store_jobs(cluster):
    """Leaves jobs in every state with a stopped overlord. Returns their ids and their listing."""

    def hive(*args, code=0):
        done = cluster.run(*args)
        assert done.returncode == code, done.stderr
        return done.stdout.strip()

    def ended(*args, code=0):
        job = hive(*args)
        hive("result", job, code=code)
        return job

    def hanging(*args):
        job = hive(*args)
        wait_for(lambda: "hanging" in hive("logs", job), f"{args} to hang")
        return job

    def two_of_three(label):
        job = hanging("map", "--detach", "--range", 3, "sweep.py", label)
        wait_for(lambda: json.loads(hive("jobs", "--json"))[-1]["succeeded"] == 2, "two items")
        return job

    overlord = cluster.overlord()
    os.environ["HIVE_CONNECT"] = overlord.address
    drone = cluster.drone(slots=2, env={"STAGE": "recording", "STARTS": os.devnull})
    ids = {
        "finished": ended("submit", "--dep", "data/factor.txt", "finished.py", "a b", "ñ"),
        "mismatch": ended("submit", "--copies", 2, "mismatch.py"),
        "failed map": ended("map", "--detach", "--files", "texts/*.txt", "count.py", code=1),
        "failed parent": ended("submit", "family.py", "parent", "fail", code=1),
        "forgotten": ended("map", "--detach", "--range", "1:2", "invert.py"),
    }
    hive("forget", ids["forgotten"])
    subprocess.run([sys.executable, "calls.py"], cwd=cluster.folder, check=True)
    *_, calls, failed_calls = json.loads(hive("jobs", "--json"))
    ids |= {"calls": calls["id"], "failed calls": failed_calls["id"]}
    ids["cancelled"] = two_of_three("cancelled")
    hive("cancel", ids["cancelled"])
    ids["half-run map"] = two_of_three("half-run")
    ids["half-run parent"] = hanging("submit", "family.py", "parent", "hang")
    drone.kill()
    options = "--dep data/factor.txt --env COLOUR=red --cpus 2 --needs gpu=1 --timeout 1h"
    options += " --retries 1 --priority 3 --isolate"
    ids["never started"] = hive("submit", *options.split(), "waiting.py", "--flag", "x y")
    listing = json.loads(hive("jobs", "--json"))
    overlord.signal(signal.SIGTERM)
    overlord.wait()
    return {"python": list(sys.version_info[:2]), "ids": ids, "listing": listing}


def arguments_with_handles():
    """The arguments of the "handles" subtask of family.py, from the drone's cache."""
    files = (path.read_bytes() for path in (WORK / "home/cache/blobs").rglob("*") if path.is_file())
    return next(data for data in files if data.startswith(b"\x80") and b"second" in data)


def surface(cluster):
    overlord = cluster.overlord("--slots", 2, "--has", "gpu=1", "--data-dir", "journal")
    overlord.wait_for_log("working as")
    os.environ["HIVE_CONNECT"] = overlord.address
    observed = {observe.__name__: observe(cluster) for observe in OBSERVATIONS}
    return {**declared(cluster.folder), "observed": observed}


def check_neutral(folder):
    private = {str(Path.home()), str(HERE.parent.parent), sys.prefix, sys.base_prefix} - {"/usr"}
    for path in filter(Path.is_file, folder.rglob("*")):
        if found := [text for text in private if text.encode() in path.read_bytes()]:
            sys.exit(f"{path} names {found}: install the release on the system's own Python")


def as_lines(value, indent=""):
    """JSON with a line for each small part, such as one option of a command."""
    flat = json.dumps(value)
    if len(flat) <= 250 or isinstance(value, str):
        return flat
    inner = indent + " "
    if isinstance(value, dict):
        parts = [f"{json.dumps(key)}: {as_lines(each, inner)}" for key, each in value.items()]
    else:
        parts = [as_lines(each, inner) for each in value]
    body = ",\n".join(inner + part for part in parts)
    return f"{flat[0]}\n{body}\n{indent}{flat[-1]}"


def write_json(path, value):
    path.write_text(f"{as_lines(value)}\n")


def main():
    target = HERE / version("hive-farm")
    if target.exists():
        sys.exit(f"{target} exists, and what a release wrote is never written again")
    for name in [name for name in os.environ if name.startswith("HIVE_")]:
        del os.environ[name]
    os.environ.update(HIVE_HOME=str(WORK / "home"), HIVE_BIND="127.0.0.1")
    draft = WORK / "draft"
    with Cluster(shutil.copytree(HERE / "programs", WORK / "project")) as cluster:
        stored = store_jobs(cluster)
    shutil.copytree(WORK / "home", draft / "home", ignore=LEFT_OUT)
    write_json(draft / "jobs.json", stored)
    (draft / "handles.pickle").write_bytes(arguments_with_handles())
    (WORK / "surface").mkdir()
    with Cluster(WORK / "surface") as cluster:
        write_json(draft / "surface.json", surface(cluster))
    check_neutral(draft)
    shutil.copytree(draft, target)
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
