from hive.net.key import ensure_key
from tests.cluster import wait_for
from tests.dashboard.rig import Dashboard

FLAKY = """
    import os, sys, tasksupport

    class Trap:
        def __reduce__(self):
            return os.mkdir, (sys.argv[2] + "-unpickled",)

    if sys.argv[1] == "3" and not os.path.exists(sys.argv[2]):
        raise ValueError(Trap())
    print("item", sys.argv[1])
"""


def test_the_dashboard_outlives_overlords_and_follows_a_retry(cluster, tmp_path):
    ensure_key()
    dashboard = Dashboard(cluster)
    dashboard.process.wait_for_log("waiting for an overlord")
    first = cluster.overlord()
    dashboard.wait_for("/_/hive", lambda hive: hive["overlords"])
    second, drone = cluster.overlord(), cluster.drone()
    dashboard.wait_for("/_/hive", lambda hive: len(hive["overlords"]) == 2 and hive["drones"])

    mended = tmp_path / "mended"
    script = cluster.script("flaky.py", FLAKY)
    job = cluster.run("map", "--detach", "--range", 5, script, mended).stdout.strip()
    path = f"/_/jobs/{job}"
    view = dashboard.wait_for(path, lambda v: v["job"]["state"] == "failed" and v["failures"])
    assert [(f["name"], f["type"]) for f in view["failures"]] == [("3", "ValueError")]
    assert not (tmp_path / "mended-unpickled").exists()
    wait_for(lambda: dashboard.metric("hive_drone_tasks_finished_total", drone=drone.name) == 5)
    wait_for(lambda: dashboard.ask("/_/jobs/0123456789ab").status == 404)
    assert dashboard.ask(f"/_/jobs/{job[:4]}/cancel", "POST").status == 404

    gone = {first.name: True, second.name: False}
    first.kill()
    dashboard.wait_for("/_/hive", lambda v: {o["name"]: o["gone"] for o in v["overlords"]} == gone)

    mended.touch()
    assert cluster.run("retry", job).returncode == 0
    view = dashboard.wait_for(path, lambda v: v["job"]["state"] == "done" and len(v["output"]) == 5)
    assert view["failures"] == []
    assert sorted(text for _, _, text in view["output"]) == [f"item {n}\n" for n in range(5)]

    assert cluster.run("forget", job).returncode == 0
    wait_for(lambda: dashboard.ask(path).status == 404)

    second.kill()
    wait_for(lambda: dashboard.metric("hive_up") == 0)
    cluster.overlord()
    wait_for(lambda: dashboard.metric("hive_drones") == 1)
