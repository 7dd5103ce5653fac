"""The files in scripts/deploy, and the chaos script."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hive.drone.capacity import allowed_cpus
from tests.cluster import Process
from tests.faults.work import PacedMap

SCRIPTS = Path(__file__).parents[2] / "scripts"
BIN = Path(sys.executable).parent


def test_systemd_has_no_complaint_about_the_units(tmp_path):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs systemd-analyze")
    units = [tmp_path / f"hive-{kind}.service" for kind in ("overlord", "drone")]
    for unit in units:
        text = (SCRIPTS / "deploy" / unit.name).read_text()
        unit.write_text(text.replace("/opt/hive/bin", str(BIN)))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "hive" not in done.stdout + done.stderr  # a misspelt setting is only a warning


def test_the_batch_script_becomes_a_drone_that_fits_its_allocation(cluster):
    overlord = cluster.overlord()
    script = ["sh", SCRIPTS / "deploy" / "drone.sbatch", "--connect", overlord.address]
    variables = {**os.environ, "SLURM_CPUS_PER_TASK": "1", "PATH": f"{BIN}:{os.environ['PATH']}"}
    batch = Process(script, cluster.folder / "slurm", env=variables)
    cluster.processes.append(batch)
    overlord.wait_for_log(f"drone {batch.name} joined, with 1 slot")
    PacedMap(cluster, 1).start().wait_for_starts(1)
    batch.popen.terminate()
    assert batch.wait() == 0
    overlord.wait_for_log(f"drone {batch.name} left")


def test_an_allocation_can_only_lower_the_number_of_slots(monkeypatch):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    everything = allowed_cpus()
    for allocated, slots in (("1", 1), ("100000", everything), ("2(x3)", everything), ("0", 1)):
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", allocated)
        assert allowed_cpus() == slots


def test_the_chaos_script_strikes_and_checks_every_result(tmp_path):
    command = [sys.executable, SCRIPTS / "chaos.py", "--minutes=0.01", "--only=an overlord, and"]
    variables = {**os.environ, "TMPDIR": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "| SIGKILL an overlord, and damage its files | 1 |" in done.stdout
    assert done.stdout.count(" 0 wrong, 0 missing") == 3
