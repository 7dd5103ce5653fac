"""Jobs that use their tuple space while real nodes are killed."""

import json
import signal

import numpy as np

from tests.cluster import EXAMPLES, wait_for
from tests.tasksupport.space_programs import write

HOLDER = """
    import os, pathlib
    marks = pathlib.Path(args[0])
    if role == "main":
        fout("job", 1)
        spawn("main.py", "worker", *args, needs="gpu=1").result()
        finalize([scan("job", int), scan("done", ...)])
    else:
        with fin("job", int):
            fout("done", CurrentTask.drone)
            (marks / CurrentTask.drone).touch()
            while not (marks / "go").exists():
                time.sleep(0.02)
"""


def edges_of_image(number):
    y, x = np.mgrid[:256, :256]
    image = np.pad(((x - 3 * number) ** 2 + y * y) // 64 % 256, (0, 1), "edge")
    total = abs(np.diff(image, axis=1))[:-1] + abs(np.diff(image, axis=0))[:, :-1]
    return b"P5 256 256 255\n" + total.clip(0, 255).astype(np.uint8).tobytes()


def test_the_farm_example_loses_no_block_while_drones_and_its_home_are_killed(cluster, observer):
    ring, drones = observer.grow(2, 3)
    out, images = cluster.folder / "edges", 60
    farm = cluster.start("run", "--out-dir", out, EXAMPLES / "farm.py", images, 3)
    job = wait_for(lambda: observer.census().jobs)[0].job
    for step, victim in enumerate([*drones[:2], None], 1):
        wait_for(lambda step=step: len(list(out.glob("*.pgm"))) >= 8 * step, "more images")
        (victim or observer.wait_for_replicas(job, ring)).kill()
        assert farm.popen.poll() is None
    assert farm.wait(90) == 0, farm.stderr
    assert json.loads(farm.stdout) == {"images": images, "blocks": 8 * images}
    for number in range(images):
        assert (out / f"{number:04}.pgm").read_bytes() == edges_of_image(number)


def test_a_taken_tuple_outlasts_its_home_and_goes_back_when_its_drone_dies(
    cluster, observer, tmp_path_factory
):
    ring, others = observer.grow(2, 1)
    first = cluster.drone("--has", "gpu=1")
    marks = tmp_path_factory.mktemp("marks")
    write(cluster.folder, HOLDER)
    run = cluster.start("run", "main.py", "main", marks)
    wait_for((marks / first.name).exists, "the first block")
    job = observer.census().jobs[0].job
    home = observer.wait_for_replicas(job, ring)
    home.kill()
    (heir,) = set(ring) - {home}
    heir.wait_for_log(f"took over job {job}")
    observer.wait_for_hive([heir], [*others, first])
    first.kill()
    second = cluster.drone("--has", "gpu=1")
    wait_for((marks / second.name).exists, "the second block")
    (marks / "go").touch()
    assert run.wait() == 0, run.stderr
    assert json.loads(run.stdout) == [[], [["done", second.name]]]


def test_a_restored_task_neither_repeats_nor_drops_a_fout(cluster, observer, tmp_path_factory):
    source = """
        import pathlib
        mark = pathlib.Path(role)
        fout("tick")
        first = CurrentTask.restore(0)
        for step in range(first, 10):
            fout("tick")
            fout("step", step)
            if (step, CurrentTask.attempt) in ((3, 1), (4, 2)):  # as if it went by the clock
                CurrentTask.checkpoint(step + 1)
            if (step, CurrentTask.attempt) == (6, 1):
                frd("step", 6)
                mark.touch()
                time.sleep(300)
        finalize([first, len(scan("tick")), [step for _, step in scan("step", int)]])
    """
    _, (drone,) = observer.grow(1, 1)
    mark = tmp_path_factory.mktemp("marks") / "mark"
    write(cluster.folder, source)
    run = cluster.start("run", "main.py", mark)
    wait_for(mark.exists, "the first attempt")
    drone.signal(signal.SIGTERM)
    cluster.drone()
    assert run.wait() == 0, run.stderr
    assert json.loads(run.stdout) == [4, 11, list(range(10))]
