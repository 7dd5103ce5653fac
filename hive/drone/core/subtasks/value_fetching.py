"""Gets the values that stay on other drones: straight from them, or else by way of the holders."""

from collections.abc import Sequence
from itertools import count

from hive.ring.drone_fetching import DroneFetcher
from hive.ring.uplink import Uplink
from hive.wire import decisions
from hive.wire.messages import AskCopies, CopiesReady
from hive.wire.tasks import DroneValue
from hive.wire.world import Action, Blobs, TransferFailure


class ValueFetcher:
    """Brings each value here or to the job's home, unless it is lost."""

    def __init__(self, uplink: Uplink, blobs: Blobs, drones: DroneFetcher) -> None:
        self._uplink = uplink
        self._blobs = blobs
        self._drones = drones
        self._numbers = count(1)
        self._asked: dict[int, tuple[AskCopies, Action]] = {}

    def fetch(self, job: str, values: Sequence[DroneValue], then: Action) -> None:
        """After `then`, an ordinary fetch finds each value, or says why it cannot."""
        missing = {value.digest: value for value in values if not self._blobs.has([value.digest])}
        by_drone: dict[str, list[str]] = {}
        for value in missing.values():
            by_drone.setdefault(value.drone, []).append(value.digest)
        unanswered, failed = len(by_drone), set[str]()

        def fetched(failure: TransferFailure | None) -> None:
            nonlocal unanswered
            unanswered -= 1
            if failure and failure.kind != "no room":
                decisions.note(job, "asking the home for a drone's value: %s", failure)
                failed.update(failure.digests)
            if not unanswered:
                self._ask_home(job, tuple(missing[digest] for digest in sorted(failed)), then)

        if not by_drone:
            then()
        for drone, digests in by_drone.items():
            self._drones.fetch(drone, digests, fetched)

    def on_ready(self, ready: CopiesReady) -> None:
        if asked := self._asked.pop(ready.request, None):
            asked[1]()

    def resync(self, job: str) -> None:
        for question, _ in self._asked.values():
            if question.job == job:
                self._uplink.send(question)

    def drop(self, job: str) -> None:
        self._asked = {n: asked for n, asked in self._asked.items() if asked[0].job != job}

    def _ask_home(self, job: str, values: tuple[DroneValue, ...], then: Action) -> None:
        if values:
            question = AskCopies(job, next(self._numbers), values)
            self._asked[question.request] = question, then
            self._uplink.send(question)
        else:
            then()
