"""Drones that differ from each other, as the user of the command meets them."""

import json

IMPORTER = """
    import os, time, tasksupport
    import only_on_some_machines
    time.sleep(0.05)
    item = tasksupport.CurrentTask.args[0]
    tasksupport.finalize(1 // (item - 7))
"""


def test_a_job_finishes_on_the_drone_that_has_its_package_and_failures_name_their_drone(
    cluster, tmp_path_factory
):
    packages = tmp_path_factory.mktemp("packages")
    (packages / "only_on_some_machines.py").touch()
    overlord = cluster.overlord("--verbose")
    assert overlord.address
    good = cluster.drone("--verbose", env={"PYTHONPATH": str(packages)})
    bad = cluster.drone(slots=4)
    cluster.wait_for_hive(1, 2)
    script = cluster.script("importer.py", IMPORTER)

    done = cluster.run("map", "--range", 20, script)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert [line["input"] for line in lines if not line["ok"]] == [7]
    assert (lines[7]["drone"], lines[7]["error"][:17]) == (good.name, "ZeroDivisionError")
    [notice] = [line for line in done.stderr.splitlines() if bad.name in line]
    assert "only_on_some_machines" in notice
    assert f"which is {bad.name}'s fault" in overlord.stderr
    assert f"lent to {good.name}" in overlord.stderr
    assert "received; checking the data" in good.stderr

    done = cluster.run("run", cluster.script("typo.py", "import no_such_package"))
    assert done.returncode == 1
    assert "ModuleNotFoundError" in done.stderr
    assert any(f"the task failed on drone {drone.name}" in done.stderr for drone in (good, bad))
