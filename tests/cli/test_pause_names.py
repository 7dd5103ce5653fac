"""Which drones the NODE of `hive pause` means."""

import pytest

from hive.cli.commands.pausing import find_drones
from hive.errors import InputError
from hive.locks import machine_id
from hive.wire.messages import DroneState, HiveStatus, OverlordState
from hive.wire.tasks import Address, Offer

MACHINES = {
    "lab-3-aaaaaa": machine_id(),
    "lab-3-bbbbbb": machine_id(),
    "lab-30-cccccc": "another",
    "ubuntu-dddddd": "a clone",
    "ubuntu-eeeeee": "another clone",
}
STATUS = HiveStatus(
    0,
    (OverlordState("1f2e-lab-3", Address("", 1), "", "", 0, 0),),
    tuple(DroneState(name, "", Offer(1), 0, 0, machine=at) for name, at in MACHINES.items()),
    (),
)


@pytest.mark.parametrize(
    ("wanted", "endings"),
    [
        ("localhost", "ab"),
        ("lab-3", "ab"),
        ("LAB-30.example.org", "c"),
        ("lab-3-b", "b"),
        ("ubuntu-dddddd", "d"),
    ],
)
def test_a_drone_or_a_host_is_found(wanted, endings):
    assert "".join(drone.name[-1] for drone in find_drones(STATUS, wanted)) == endings


@pytest.mark.parametrize(
    ("wanted", "error"),
    [
        ("lab", "could be any of lab-3-aaaaaa, lab-3-bbbbbb, lab-30-cccccc"),
        ("ubuntu", "on different machines"),
        ("1f2e-lab-3", "is an overlord"),
        ("", "no drone or host named ''"),
        ("lab-4", "no drone or host named 'lab-4'"),
    ],
)
def test_a_name_that_is_not_of_one_machine_is_refused(wanted, error):
    with pytest.raises(InputError, match=error):
        find_drones(STATUS, wanted)
