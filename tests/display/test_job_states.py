import pytest
from msgspec.structs import replace

from hive.display.job_states import HiveActivity
from hive.wire.messages import DroneState, JobOnDrone, Summary
from hive.wire.tasks import Offer

NEW = Summary("0" * 12, "map", "", "running", 5, True, 0, 0, 0, 0, 0, 0, "o", (), started=False)


def drone(*jobs, slots=2, **fields):
    return DroneState("d", "o", Offer(slots), 0, 0, jobs=jobs, **fields)


def other(owner, slots=1, priority=0):
    return JobOnDrone("1" * 12, owner, priority, 1, slots, False)


@pytest.mark.parametrize(
    ("drones", "why"),
    [
        ([], "waiting for a drone"),
        ([drone(other("b@h"), other("a@h"))], "all 2 slots are busy with jobs of a@h and b@h"),
        ([drone(other(""), slots=1)], "the only slot is busy with jobs"),
        ([drone(other("a@h", 2, 1))], "all 2 slots are busy with higher-priority jobs of a@h"),
        (
            [drone(*map(other, "abcde"), slots=5)],
            "all 5 slots are busy with jobs of a, b and 3 others",
        ),
        ([drone(state="paused"), drone(state="draining")], "every drone is draining or paused"),
        (
            [drone(other("a@h", 2)), drone(state="paused")],
            "all 2 slots are busy with jobs of a@h, and 1 drone is paused",
        ),
        ([drone(JobOnDrone(NEW.job, "", 0, 0, 0, True))], "drone d is fetching its files"),
        ([drone(other("a@h"))], ""),
    ],
)
def test_why_a_job_is_queued(drones, why):
    assert HiveActivity(drones).state_of(NEW) == ("queued", why)


@pytest.mark.parametrize(
    ("fields", "shown"),
    [
        ({"needs": "a drone with gpu=1"}, ("queued", "waiting for room on a drone with gpu=1")),
        ({"needs": "a drone with gpu=1", "total": 0, "sealed": False}, ("queued", "")),
        ({"waiting_for": "a gpu"}, ("queued", "waiting for a gpu")),
        ({"waiting_for": "a gpu", "started": True}, ("waiting", "waiting for a gpu")),
        ({"started": True}, ("running", "")),
        ({"job": "1" * 12}, ("running", "")),
        ({"state": "cancelled"}, ("cancelled", "")),
        ({"state": "done", "sealed": False}, ("incomplete", "")),
        ({"state": "failed", "failed": 2, "withdrawn": 2}, ("done", "")),
        ({"state": "failed", "failed": 3, "withdrawn": 2}, ("failed", "")),
    ],
)
def test_the_word_for_a_job(fields, shown):
    assert HiveActivity([drone(other("a@h"))]).state_of(replace(NEW, **fields)) == shown


@pytest.mark.parametrize(
    ("succeeded", "shown"),
    [
        (4, ("waiting", "waiting for a slot: all 2 slots are busy with jobs of a@h")),
        (5, ("running", "")),  # as a pool between its calls
    ],
)
def test_a_job_that_has_started_waits_if_others_have_every_slot(succeeded, shown):
    job = replace(NEW, started=True, succeeded=succeeded)
    assert HiveActivity([drone(other("a@h", 2))]).state_of(job) == shown
