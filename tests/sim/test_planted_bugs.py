"""Each bug is looked for in runs that are aimed at it, so no test depends on a lucky seed."""

import re
from dataclasses import replace
from functools import partial

import pytest

from tests.sim import bugs
from tests.sim.aim import Aim
from tests.sim.scenario import simulate

RUNS = 20
"""Each aim shows its bug in over half of all runs, so that this many miss once in a million."""

ONE_JOB = Aim("calm", large_values=False, memory=False, farm=False, jobs=1, variation="plain")
SHORT = {"depth": 0, "seconds": 0.03, "checkpoints": 0}
LONG = {"depth": 0, "seconds": 8.0, "checkpoints": 0}
LONG_WITH_CHECKPOINTS = {
    "depth": 0,
    "seconds": 0.2,
    "checkpoints": 60,
    "blobs": False,
    "on_signal": "dies",
}
WIDE = {"depth": 1, "fanout": 12, "seconds": 0.4, "passes_on": False, "checkpoints": 0}
SLOW_FARM = {"seconds": 2.0, "pieces": 2, "timeout": None, "stuck": False}

aim = partial(replace, ONE_JOB, tasks=4, program=SHORT)
three_replicas = partial(aim, overlords=3, replicas=3, fault_count=0)
stopped_drones = partial(
    aim, conditions="drones", faults=("terminate_drone",), fault_count=10, drones=4
)

PLANTED = {
    bugs.replicas_are_never_invited: (three_replicas(), "is whole on enough disks|finishes"),
    bugs.claims_of_tasks_are_dropped: (
        aim(
            faults=("drain_overlord", "add_overlord"),
            fault_count=10,
            overlords=4,
            drones=4,
            jobs=2,
            program=LONG,
        ),
        "ran twice without a fault",
    ),
    bugs.results_are_falsified: (aim(drones=4, tasks=1, program=WIDE), r"gave -?\d+, not"),
    bugs.replicas_skip_result_blobs: (
        three_replicas(program=SHORT | {"saves": True}),
        "is whole on enough disks",
    ),
    bugs.expiry_deletes_running_jobs: (
        aim(
            conditions="long",
            keep=1500.0,
            fault_count=0,
            overlords=1,
            drones=1,
            tasks=1,
            program=LONG | {"seconds": 20_000.0},
        ),
        "expired while it was running",
    ),
    bugs.output_is_dropped: (aim(program=SHORT | {"prints": True}), "has the wrong output"),
    bugs.saved_files_are_dropped: (aim(program=SHORT | {"saves": True}), "has the wrong files"),
    bugs.forget_markers_are_ignored: (
        three_replicas(
            conditions="storm", faults=("kill_overlord",), fault_count=4, variation="forget", jobs=4
        ),
        "stays forgotten",
    ),
    bugs.values_are_deleted_while_needed: (
        aim(large_values=True, drones=4, fault_count=0, program=WIDE),
        "ran twice without a fault",
    ),
    bugs.drained_drones_take_their_values_along: (
        aim(
            large_values=True,
            faults=("drain_drone",),
            fault_count=30,
            drones=4,
            tasks=2,
            program=WIDE | {"fanout": 60, "seconds": 0.2, "patient": True},
        ),
        "ran twice without a fault",
    ),
    bugs.checkpoints_are_never_found: (
        stopped_drones(program=LONG_WITH_CHECKPOINTS),
        "went on from 0, not",
    ),
    bugs.tasks_leave_ahead_of_their_checkpoints: (
        stopped_drones(program=LONG_WITH_CHECKPOINTS | {"blobs": True}),
        "went on from",
    ),
    bugs.drones_always_say_that_they_are_blocked: (
        aim(farm=True, jobs=0, program=SLOW_FARM),
        "gave Deadlock, not",
    ),
    bugs.retries_are_ignored: (aim(variation="flaky"), "gave ConnectionError, not"),
}


def complaint_about(seed, aimed):
    try:
        simulate(seed, aimed)
    except AssertionError as error:
        return str(error)
    return ""


@pytest.mark.parametrize("plant", PLANTED, ids=lambda plant: plant.__name__)
def test_the_checker_catches_a_planted_bug(plant):
    aimed, complaint = PLANTED[plant]
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        caught = (n for n in range(RUNS) if re.search(complaint, complaint_about(n, aimed)))
        seed = next(caught, None)
    assert seed is not None, f"none of {RUNS} runs showed the bug"
    simulate(seed, aimed)  # The same run passes without it.
