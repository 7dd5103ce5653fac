"""The two kinds of taker, and what each has asked for."""

from hive.overlord.core.scheduling.job_queue import Taker
from hive.wire.messages import Consume, DroneState, GetTask, JobRequest
from hive.wire.tasks import Offer, Task
from hive.wire.world import Link


class RegisteredDrone(Taker):
    def __init__(self, name: str, link: Link, offer: Offer, pinned: bool) -> None:
        super().__init__(name, link.send)
        self.link = link
        self.offer = offer
        self.pinned = pinned
        self.request = GetTask(0, Offer(0))
        self.appetites: dict[str, JobRequest] = {}
        self.free = Offer(0)
        self.state: DroneState | None = None
        self.sent_away: float | None = None
        """When it was last asked to move to another overlord."""
        self.leaving = False

    def on_request(self, request: GetTask) -> None:
        self.request = request
        self.appetites = {appetite.job: appetite for appetite in request.jobs}
        self.free = request.free
        self.asking = request.seen >= self.serial
        self.recalled = False

    @property
    def willing(self) -> bool:
        return not (self.request.draining or (self.state and self.state.trouble))

    def takes(self, job: str) -> bool:
        appetite = self.appetites.get(job)
        return not appetite.shunned if appetite else not self.request.draining

    def takes_roots(self, job: str) -> bool:
        appetite = self.appetites.get(job)
        return not (self.request.draining or (appetite and appetite.crowded))

    def suspects(self, job: str, task: Task) -> bool:
        # The first loss marks every task that a drone had. From then on the task's drone says when
        # it is running, so those that only waited behind a killer are not blamed again.
        if self.leaving or self.name in task.lost_on:
            return False
        return not task.lost_on or (job, task.id) in self.request.risky


class Borrower(Taker):
    """Another overlord, as the home of one job sees it."""

    request: Consume | None = None

    def on_request(self, request: Consume) -> None:
        self.request = request
        self.asking = request.seen >= self.serial
        self.recalled = False
