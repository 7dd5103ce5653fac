"""A program that leaves two jobs of an Executor. The second has a call that failed."""

import shapes
import stage

import hive
from tasksupport import CurrentTask


def measure(box, scale):
    stage.note_start(f"measure {box.side}")
    if box.side == 3:
        stage.fail_if_recording()
    return [CurrentTask.id, shapes.volume(box, scale)]


with hive.Executor() as pool:
    assert pool.submit(shapes.volume, shapes.Box(2), scale={"by": 5}).result() == 40

with hive.Executor() as pool:
    scale = pool.share({"by": 10})
    futures = [pool.submit(measure, shapes.Box(side), scale) for side in (2, 3)]
    assert [future.exception() is None for future in futures] == [True, False]
