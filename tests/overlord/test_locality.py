"""Which drone a task with large values is kept for, and for how long."""

import pytest

from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.locality import seconds_to_wait
from hive.overlord.core.scheduling.takers import Taker
from hive.overlord.core.scheduling.value_places import nearest_drone
from hive.wire.tasks import DroneValue, JobRound, Offer, Spec, Task

MB = 10**6
WORKERS = [(name, Offer(1, (), ("3.11.0",))) for name in "abc"]


def task(number, *values, **fields):
    on_drones = tuple(DroneValue(f"{drone}{size}", size * MB, drone) for drone, size in values)
    return Task(bytes(8) + number.to_bytes(8), b"", on_drones=on_drones, **fields)


def queue_of(*tasks):
    queue = JobQueue("0" * 12, JobRound(Spec("run", "", "0" * 64, "a.py")))
    queue.queue_first([queue.enter(each) for each in tasks])
    return queue


def wait(queue, drone, workers=WORKERS):
    [kind] = queue.lanes
    return seconds_to_wait([drone], queue, kind, {}, workers, now=0.0)


@pytest.mark.parametrize(
    ("values", "nearest"),
    [
        ([], ""),
        ([("a", 5), ("b", 20)], "b"),
        ([("a", 12), ("b", 20), ("a", 11)], "a"),
        ([("b", 19), ("a", 20)], "b"),
    ],
)
def test_a_task_is_kept_for_the_drone_with_most_of_its_data_or_else_the_first(values, nearest):
    assert nearest_drone(task(1, *values)) == nearest


def test_a_task_that_has_failed_somewhere_is_not_kept_for_its_data():
    assert nearest_drone(task(1, ("a", 50), failed_on=("a",))) == ""


def test_it_waits_for_as_long_as_moving_its_data_would_take():
    queue = queue_of(task(1, ("a", 50), ("b", 25)))
    assert [wait(queue, drone) for drone in "abc"] == [0, 1, 2]


def test_it_does_not_wait_for_a_drone_that_has_gone():
    assert wait(queue_of(task(1, ("a", 50))), "b", WORKERS[1:]) == 0


def test_it_does_not_wait_behind_more_work_than_the_move_is_worth():
    queue = queue_of(*(task(n, ("a", 50)) for n in range(4)))
    assert wait(queue, "b") == 0.5


def test_it_goes_on_waiting_while_the_nearest_drone_keeps_taking_such_tasks():
    queue = queue_of(*(task(n, ("a", 50)) for n in range(4)))
    queue.places.note_waiting("a", 3.0)
    assert wait(queue, "b") == 3.5


def test_a_drone_that_has_fetched_the_value_is_as_good_as_the_one_that_made_it():
    queue = queue_of(task(1, ("a", 50)), task(2, ("a", 50)))
    queue.lend([queue.entries[task(1).id]], Taker("b", print), 0.0)
    assert (wait(queue, "b"), wait(queue, "c")) == (0, 2)
