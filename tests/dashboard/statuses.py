"""What a hive might say of itself."""

from hive.wire.messages import DroneState, HiveStatus, OverlordState, Summary
from hive.wire.tasks import Address, Offer


def drone(name, finished=0, overlord="o", running=1):
    return DroneState(name, overlord, Offer(4), running, finished)


def status(*drones, overlords=("o",)):
    ring = tuple(OverlordState(o, Address("127.0.0.1", 1), o, o, 7, 2) for o in overlords)
    return HiveStatus(0, ring, drones, ())


def summary(number, state="running", title="job.py"):
    return Summary(f"{number:012x}", "map", title, state, 10, True, 3, 1, 0, 0, number, 0, "o", ())
