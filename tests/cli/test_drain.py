"""What `hive drain` sends and says, for a series of statuses."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from hive.cli.commands import status
from hive.wire.messages import Drain, DroneState, HiveStatus, OverlordState
from hive.wire.tasks import Address, Offer


def hive_with(state, overlords=("a", "b")):
    ring = tuple(OverlordState(name, Address("", 1), "", "", 0, 0) for name in overlords)
    drones = (DroneState("drone", "a", Offer(2), 2, 0, state=state),) if state else ()
    return HiveStatus(0, ring, drones, ())


@pytest.fixture
def drain(monkeypatch):
    def run(name, statuses, wait):
        sent, said = [], []
        session = SimpleNamespace(
            get_whole_status=iter(statuses).__next__,
            call=lambda action, *args: action(*args),
            core=SimpleNamespace(uplink=SimpleNamespace(send=sent.append)),
        )
        terminal = SimpleNamespace(info=said.append)
        monkeypatch.setattr(status, "connect", lambda _: nullcontext((session, terminal)))
        monkeypatch.setattr(status, "EXPLAIN_SECONDS", 0)
        monkeypatch.setattr("time.sleep", lambda _: None)
        status.drain_node(None, name, wait)
        return sent, said

    return run


@pytest.mark.parametrize("wait", [True, False])
def test_a_drone_is_asked_until_it_is_draining(drain, wait):
    states = ["working"] * 3 + ["draining"] * 2 + [None]
    sent, _ = drain("drone", map(hive_with, states), wait)
    assert sent == [Drain("drone")] * 3


def test_an_overlord_that_waits_for_its_own_drone_says_so(drain):
    statuses = [hive_with("working"), *[hive_with("draining")] * 2, hive_with(None, "b")]
    _, said = drain("a", statuses, wait=True)
    assert said == ["draining a", "a is waiting for 2 running tasks to end"]
