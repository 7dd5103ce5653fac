from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from hive.client.session.queue_notices import DisplacementNotices, QueueNotices
from hive.wire.messages import DroneState, HiveStatus, Summary
from hive.wire.tasks import Offer
from tests.sim.machines import SimHive
from tests.sim.programs import Program

NEW = Summary("0" * 12, "map", "", "running", 5, True, 0, 0, 0, 0, 0, 0, "o", (), started=False)


@pytest.mark.parametrize(
    ("states", "said"),
    [
        ([], []),
        (["paused", "paused"], []),
        (["paused", "draining"], ["queued: every drone is draining or paused"]),
    ],
)
def test_a_status_that_overtakes_the_homes_word_adds_no_second_notice(states, said):
    drones = tuple(DroneState("d", "o", Offer(1), 0, 0, state=state) for state in states)
    timers, notices = [], []
    core = SimpleNamespace(
        channels={NEW.job: None},
        world=SimpleNamespace(now=lambda: 2.0 * len(timers), later=lambda _, f: timers.append(f)),
        get_status=lambda _, then: then(HiveStatus(1, (), drones, ())),
    )
    QueueNotices(core, notices.append).on_summary(NEW)
    timers[0]()
    assert [notice.text for notice in notices] == said


def watched(hive, count, seconds):
    """A job, and what its user is told."""
    caller, notices = hive.submit(count, Program(seconds=seconds)), []
    DisplacementNotices(caller.node.core, notices.append).on_news(caller.job)
    return caller, notices


def test_a_job_that_has_started_says_once_that_others_have_taken_its_slots():
    hive = SimHive(1).grow(1, 1)
    caller, notices = watched(hive, 1000, 1)
    hive.run(20)
    assert not notices
    hive.submit(1, Program(seconds=1000), owner="bo@b", priority=1)
    hive.run(120)
    assert not caller.finished
    assert [notice.text for notice in notices] == [
        "waiting for a slot: the only slot is busy with higher-priority jobs of bo@b"
    ]


def test_a_later_job_that_is_queued_for_the_same_reason_is_told_of_too():
    hive, notices = SimHive(1).grow(1, 1), []
    caller = hive.submit(1, Program(seconds=1000), owner="bo@b")
    hive.run(5)
    core = caller.node.core
    queue = QueueNotices(core, notices.append)
    core.channels.clear()
    for job in ("1" * 12, "2" * 12):
        core.attach(job, lambda event: None)
        queue.on_summary(replace(NEW, job=job))
        hive.run(60)
        queue.on_started(job)
        hive.run(60)
    said = "queued: the only slot is busy with jobs of bo@b"
    assert [notice.text for notice in notices] == [said, said]
