from types import SimpleNamespace

import pytest

from hive.client.session.queue_notices import QueueNotices
from hive.wire.messages import DroneState, HiveStatus, Summary
from hive.wire.tasks import Offer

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
