import signal

from tests.cluster import wait_for
from tests.faults.observer import events
from tests.faults.work import PacedMap


def test_signalled_nodes_hand_over_even_the_only_copy_of_a_job(cluster, observer):
    ring, drones = observer.grow(3, 3, "--replicas", 1)
    work = PacedMap(cluster, 300).start()
    for number in (signal.SIGTERM, signal.SIGINT):
        work.advance()
        home = observer.wait_for_job(work.job, bool, "the job").home
        leavers = drones.pop(), next(node for node in ring if node.name == home)
        ring.remove(leavers[1])
        for node in leavers:
            node.signal(number)
            assert node.wait() == 0
            assert "unfinished" not in node.stderr
        assert f"drone {leavers[0].name} left" in [
            line for node in (*ring, leavers[1]) for line in events(node)
        ]
    work.finish()


def test_drained_nodes_finish_what_they_run_and_nothing_runs_twice(cluster, observer):
    both = cluster.overlord("--slots", 1, "--replicas", 1)
    drone = cluster.drone()
    assert both.address
    work = PacedMap(cluster, 200).start()
    work.wait_for_starts(2)
    plain, last = (cluster.overlord("--replicas", 1) for _ in range(2))
    stayer = cluster.drone()
    wait_for(lambda: len(observer.census().overlords) == 3)
    work.wait_for_starts(3)

    drains = [cluster.start("drain", node.name) for node in (both, drone)]
    for node in (both, drone):
        node.wait_for_log("draining")
        assert node.popen.poll() is None
    work.advance()
    assert [process.wait() for process in (both, drone, *drains)] == [0] * 4

    assert cluster.run("drain", plain.name).returncode == 0
    assert plain.wait() == 0
    observer.wait_for_hive([last], [stayer])
    work.finish()
    assert not work.repeated


def test_a_signal_cuts_a_drain_short_and_an_idle_drone_exits(cluster, observer):
    _, (drone,) = observer.grow(1, 1)
    work = PacedMap(cluster, 1).start()
    work.wait_for_starts(1)
    assert cluster.run("drain", "--no-wait", drone.name).returncode == 0
    drone.wait_for_log("draining")
    cluster.start("drain", drone.name).wait_for_log("is waiting for 1 running task to end")
    drone.signal(signal.SIGHUP)
    assert drone.wait() == 0

    relief = cluster.drone("--idle-exit", 5)
    work.wait_for_starts(2)
    work.finish()
    assert relief.wait() == 0
    assert events(relief)[-1] == "exiting after 5 s with nothing to do"


def test_a_drone_that_has_no_key_yet_says_so_and_obeys_a_signal(cluster):
    drone = cluster.drone()
    drone.wait_for_log("waiting: this machine has no key")
    drone.signal(signal.SIGTERM)
    assert drone.wait() == 0


def test_drones_move_on_during_a_slow_hand_over_which_a_second_ctrl_c_ends(
    cluster, observer, monkeypatch
):
    monkeypatch.setenv("HIVE_DEAD_AFTER", "60")
    (leaver,), (drone,) = observer.grow(1, 1, "--replicas", 3)
    work = PacedMap(cluster, 50).start()
    heir, laggard = (cluster.overlord("--replicas", 3) for _ in range(2))
    observer.wait_for_job(work.job, lambda job: len(job.holders) == 3, "three holders")
    laggard.signal(signal.SIGSTOP)
    work.advance(5)
    wait_for(lambda: work.client.stdout, "a result that the laggard lacks")

    leaver.signal(signal.SIGINT)
    drone.wait_for_log(f"for overlord {heir.name}")
    leaver.signal(signal.SIGINT)
    assert leaver.wait() == 0
    assert events(leaver)[-1] == "handing over and exiting; a second Ctrl-C exits at once"
    laggard.kill()
    work.finish()


def test_an_overlord_that_is_slow_to_answer_is_not_taken_for_gone(cluster):
    patient = "--dead-after", 300
    near, slow = (cluster.overlord(*patient) for _ in range(2))
    cluster.wait_for_hive(2, 0)
    slow.signal(signal.SIGSTOP)
    via = "--connect", near.address
    assert f"overlord {slow.name} did not answer" in cluster.run("status", *via).stderr
    commands = [cluster.start(*words, *via) for words in (["jobs"], ["drain", slow.name])]
    for command in commands:
        command.wait_for_log(f"waiting for overlord {slow.name} to answer")
    slow.signal(signal.SIGCONT)
    assert [process.wait() for process in (*commands, slow)] == [0, 0, 0]
