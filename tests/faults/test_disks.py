import json
import os

from hive import settings
from tests.blobs.filling import overwrite
from tests.cluster import EXAMPLES, wait_for
from tests.faults.work import PacedMap
from tests.journal.small_disk import fill, small_disk


def test_a_damaged_journal_is_set_aside_and_refilled_from_a_peer(cluster, observer):
    damaged, peer = (cluster.overlord("--data-dir", name) for name in "ab")
    drones = [cluster.drone()]
    observer.wait_for_hive([damaged, peer], drones)
    work = PacedMap(cluster, 100).detach()
    work.advance()
    damaged.kill()
    for part in (cluster.folder / "a").glob("journal.sqlite*"):
        part.write_bytes(b"spoilt" * 1000)

    mended = cluster.overlord("--data-dir", "a")
    aside = cluster.folder / mended.wait_for_log(r"was damaged .* moved to (\S+)\. ")[1]
    assert (aside / "journal.sqlite").read_bytes() == b"spoilt" * 1000
    observer.wait_for_replicas(work.job, [mended, peer])
    peer.kill()
    work.collect()


def test_a_full_disk_refuses_new_jobs_and_loses_no_accepted_one(cluster):
    with small_disk(cluster.folder / "disk", 32) as disk:
        overlord = cluster.overlord("--data-dir", disk / "data", "--slots", 1)
        assert overlord.address
        work = PacedMap(cluster, 200).detach()
        work.advance()
        filler = fill(disk)
        work.collect()
        overlord.wait_for_log("refusing new jobs")
        refused = cluster.run("submit", EXAMPLES / "square.py", 3)
        assert (refused.returncode, refused.stdout) == (125, "")
        assert "no room" in refused.stderr

        overlord.kill()
        overlord = cluster.overlord("--data-dir", disk / "data", "--slots", 1)
        assert overlord.address
        work.collect()
        filler.unlink()
        wait_for(lambda: cluster.run("run", EXAMPLES / "square.py", 3).stdout == "9\n")


def test_a_finished_job_expires_for_good_and_a_running_one_does_not(cluster, observer):
    overlord = cluster.overlord("--keep", 1, "--slots", 2)
    assert overlord.address
    running = PacedMap(cluster, 1, "running").detach()
    finished = PacedMap(cluster, 1, "finished").detach()
    finished.wait_for_starts(1)
    finished.release()
    wait_for(lambda: observer.job(finished.job) is None, "the job to expire")
    assert observer.job(running.job).state == "running"
    overlord.popen.terminate()
    assert overlord.wait() == 0

    assert cluster.overlord().address
    observer.wait_for_job(running.job, bool, "the running job")
    gone = cluster.run("result", finished.job)
    assert gone.returncode == 2
    assert "may have expired" in gone.stderr


def test_a_drone_replaces_its_damaged_caches_and_forgetting_frees_the_overlords_disk(cluster):
    overlord = cluster.overlord("--data-dir", "data", "--slots", 1)
    assert overlord.address
    (cluster.folder / "input.bin").write_bytes(bytes(10**6))
    script = cluster.script(
        "count.py",
        """
        import sys, tasksupport
        tasksupport.finalize(open(sys.argv[1], "rb").read().count(0))
        """,
    )
    # Each job has its own environment variable, so that it starts a runner of its own.
    command = ["--files", "input.bin", script]
    assert '"result": 1000000' in cluster.run("map", "--env", "N=1", *command).stdout
    cache = settings.folders().cache
    damaged = [*cache.glob("blobs/*"), *cache.glob("bundles/*/files/count.py")]
    assert len(damaged) == 4  # the input, the manifest and part of the bundle, and the script
    for file in damaged:
        overwrite(file, b"#" * file.stat().st_size)
    assert '"result": 1000000' in cluster.run("map", "--env", "N=2", *command).stdout

    blobs = cluster.folder / "data/blobs"
    first, second = (job["id"] for job in json.loads(cluster.run("jobs", "--json").stdout))
    assert cluster.run("forget", first).returncode == 0
    assert len(os.listdir(blobs)) == 3
    assert cluster.run("forget", second).returncode == 0
    wait_for(lambda: not os.listdir(blobs), "the blobs to go", seconds=30)
