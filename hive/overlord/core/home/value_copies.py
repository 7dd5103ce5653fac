"""At a job's home: has drones copy their values to the holders, for readers that cannot get them.

`hive.drone.core.subtasks.own_values` is the side of the drone that has the value.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from hive.bounded_dict import BoundedDict
from hive.overlord.core.context import OverlordContext
from hive.wire import decisions
from hive.wire.messages import CopyValues
from hive.wire.tasks import DroneValue
from hive.wire.world import Action

POLL_SECONDS = 0.5
"""How often a drone is asked again, since it may have moved to another overlord."""
UNSTEADY_SECONDS = 10.0
"""How much longer an absent drone is waited for while overlords are coming or going."""
DIGESTS_PER_MESSAGE = 1024
REMEMBERED_DRONES = 4096


class _Request(NamedTuple):
    """Somebody waits for these values. Each digest leads to the drone that has it."""

    missing: dict[str, str]
    then: Action


class ValueCopies:
    """Waits until each value has come, or its drone has lost it or is gone."""

    def __init__(self, context: OverlordContext, job: str) -> None:
        self._context = context
        self._job = job
        self._requests: list[_Request] = []
        self._absent_since: dict[str, float] = BoundedDict(REMEMBERED_DRONES)
        self._polling = False

    def request(self, values: Iterable[DroneValue], then: Action) -> None:
        """After `then`, a value that no overlord has is lost."""
        has = self._context.blobs.has
        if missing := {value.digest: value.drone for value in values if not has([value.digest])}:
            self._requests.append(_Request(missing, then))
            self._context.world.soon(self._ask_drones)
        else:
            then()

    def on_blobs(self, digests: Collection[str]) -> None:
        """A record with these blobs has been taken, with them or because they are lost."""
        for request in self._requests:
            for digest in digests:
                request.missing.pop(digest, None)
        self._answer()

    def close(self) -> None:
        requests, self._requests = self._requests, []
        for request in requests:
            request.then()

    def _answer(self) -> None:
        ready = [request for request in self._requests if not request.missing]
        self._requests = [request for request in self._requests if request.missing]
        for request in ready:
            request.then()

    def _ask_drones(self) -> None:
        context = self._context
        wanted: dict[str, dict[str, None]] = {}
        for request in self._requests:
            for digest, drone in request.missing.items():
                wanted.setdefault(drone, {})[digest] = None
        for drone, digests in wanted.items():
            if found := context.find_drone(drone):
                self._absent_since.pop(drone, None)
                context.tell(found[0], CopyValues(self._job, tuple(digests)[:DIGESTS_PER_MESSAGE]))
            elif self._is_gone(drone):
                decisions.note(self._job, "%d value(s) went with drone %s", len(digests), drone)
                self.on_blobs(digests)
        if self._requests and not self._polling:
            self._polling = True
            context.world.later(POLL_SECONDS, self._poll)

    def _poll(self) -> None:
        self._polling = False
        self._ask_drones()

    def _is_gone(self, drone: str) -> bool:
        context, now = self._context, self._context.world.now()
        absent = now - self._absent_since.setdefault(drone, now)
        extra = 0.0 if context.is_steady else UNSTEADY_SECONDS
        return absent > context.moving_claim_seconds + extra
