"""`needs` with a system."""

import pytest

from hive.wire.tasks import Demand, Offer, TaskOptions
from tasksupport._options import check_options


def options_for(needs, inherited=None):
    return (inherited or TaskOptions()).updated(check_options({"needs": needs}))


@pytest.mark.parametrize("needs", ["os=Windows, gpu=2", {"gpu": 2, "os": "windows"}])
def test_only_a_drone_of_that_system_meets_it(needs):
    demand = options_for(needs).demand
    assert demand == Demand(needs=(("gpu", 2),), systems=("windows",))
    assert Offer(1, (("gpu", 2),), system="windows").meets(demand)
    assert not Offer(1, (("gpu", 2),), system="linux").meets(demand)


def test_a_subtask_keeps_the_jobs_system_unless_it_names_one():
    job = options_for("os=macos,gpu")
    assert options_for({}, job).demand == Demand(systems=("macos",))
    assert options_for("os=linux", job).demand == Demand(systems=("linux",))


@pytest.mark.parametrize("needs", ["os=2", {"os": 2}])
def test_with_a_number_it_is_still_a_resource(needs):
    assert options_for(needs).demand == Demand(needs=(("os", 2),))


@pytest.mark.parametrize("needs", ["os=darwin", "os=", "os=linux,os=macos", {"os": "win32"}])
def test_anything_else_is_refused(needs):
    with pytest.raises(ValueError, match=r"takes (one )?os"):
        options_for(needs)
