"""What a drone says only for people to see: its state, and how far its long tasks have got."""

from math import inf

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.wire.codec import batches
from hive.wire.messages import DroneState, Progress, Running

NOTICEABLE_SECONDS = 0.1
STATE_SECONDS = 0.5
PROGRESS_SECONDS = 2.0
"""Progress is repeated this often, for watchers who have just come."""


class StatusReporter:
    def __init__(self, shop: DroneContext) -> None:
        self._shop = shop
        self._state: DroneState | None = None
        self._state_at = -inf

    def start_over(self) -> None:
        self._state = None

    def tell_state(self) -> None:
        shop, uplink, now = self._shop, self._shop.uplink, self._shop.world.now()
        running = len(shop.seats.working())
        state = DroneState(uplink.name, "", uplink.offer, running, shop.finished, shop.trouble)
        if state != self._state and (not running or now - self._state_at >= STATE_SECONDS):
            self._state, self._state_at = state, now
            uplink.send(state)

    def tell_progress(self, job: LocalJob) -> None:
        shop, now = self._shop, self._shop.world.now()
        noticeable = (
            Running(held.task.id, *(held.progress or (0.0, 0.0)))
            for seat in shop.seats.of(job)
            if seat.ready and len(seat.batch) == 1 and now - seat.since >= NOTICEABLE_SECONDS
            for held in (seat.bottom(), *seat.inline.values())
            if held and not held.gone and (held.task.is_root or held.progress)
        )
        running = next(batches(noticeable), ())
        if running != job.shown or (running and now - job.shown_at > PROGRESS_SECONDS):
            job.shown, job.shown_at = running, now
            shop.uplink.send(Progress(job.id, shop.uplink.name, running))
