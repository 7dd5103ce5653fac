"""Those to whom an overlord lends tasks, and what each has asked for."""

from collections.abc import Callable

from hive.wire.messages import Consume, DroneState, GetTask, JobRequest, Message, Register
from hive.wire.tasks import Offer, Task
from hive.wire.world import Link


class Taker:
    """A drone or a borrowing overlord, for as long as one connection lasts.

    One that reconnects is a new taker, and claims what it still has. Whatever stays with the old
    one goes back to the queue, so a lost drone, borrower or message is the same case.
    """

    def __init__(self, name: str, send: Callable[[Message], None]) -> None:
        self.name = name
        self.send = send
        self.serial = 0
        """Of the last PutTask it was sent."""
        self.asking = False
        """Its last request was made after that, and still stands."""
        self.recalled = False
        """It has been sent a Recall, and has not answered yet."""
        self.lost = False

    def asks_for(self, drone: str) -> bool:
        """Whether it is that drone, or wants tasks on its behalf."""
        return drone == self.name

    def loss_counts_against(self, job: str, task: Task) -> bool:
        """Whether the loss of this taker counts against the task."""
        return False


class RegisteredDrone(Taker):
    """A drone, as its supervisor sees it."""

    def __init__(self, name: str, link: Link, request: Register) -> None:
        super().__init__(name, link.send)
        self.offer = request.offer
        self.pinned = request.pinned
        self.version = request.version
        self.request = GetTask(0, Offer(0))
        self.job_requests: dict[str, JobRequest] = {}
        self.just_lent: set[str] = set()
        """The jobs whose tasks it has been sent since it made its request."""
        self.free = Offer(0)
        self.state: DroneState | None = None
        self.sent_away: float | None = None
        """When it was last asked to move to another overlord."""
        self.leaving = False

    def on_request(self, request: GetTask) -> None:
        self.request = request
        self.job_requests = {wanted.job: wanted for wanted in request.jobs}
        self.free = request.free
        self.asking = request.seen >= self.serial
        self.recalled = False
        if self.asking:
            self.just_lent.clear()

    def jobs(self) -> list[str]:
        """Those that it may have tasks of."""
        return [*self.job_requests, *sorted(self.just_lent.difference(self.job_requests))]

    @property
    def paused(self) -> bool:
        return self.state is not None and self.state.state == "paused"

    @property
    def willing(self) -> bool:
        return not (self.request.draining or self.paused or (self.state and self.state.trouble))

    @property
    def lacks_only_memory(self) -> bool:
        """It has no task at work or queued, and yet some of its memory is not free."""
        free, offer = self.free, self.offer
        is_idle = free.slots == offer.slots and self.asking and free is self.request.free
        queued = (wanted.spare for wanted in self.request.jobs)
        return is_idle and free.memory < offer.memory and not any(queued)

    def takes(self, job: str) -> bool:
        wanted = self.job_requests.get(job)
        return not (wanted.sitting_out or wanted.full) if wanted else not self.request.draining

    def sits_out(self, job: str) -> bool:
        wanted = self.job_requests.get(job)
        return wanted is not None and wanted.sitting_out

    def takes_only_one(self, job: str) -> bool:
        wanted = self.job_requests.get(job)
        return wanted is not None and wanted.only_one

    def takes_roots(self, job: str) -> bool:
        wanted = self.job_requests.get(job)
        return not (self.request.draining or (wanted and wanted.crowded))

    def loss_counts_against(self, job: str, task: Task) -> bool:
        # The first loss marks every task that a drone had. From then on the task's drone says when
        # it is running, so those that were only queued there are not blamed again.
        if self.leaving or self.name in task.lost_on:
            return False
        return not task.lost_on or (job, task.id) in self.request.lost_before


class Borrower(Taker):
    """Another overlord, as the home of one job sees it."""

    request: Consume | None = None

    @property
    def sits_out(self) -> bool:
        return self.request is not None and self.request.sitting_out

    def asks_for(self, drone: str) -> bool:
        return self.request is not None and drone in self.request.idle_drones

    def on_request(self, request: Consume) -> None:
        self.request = request
        self.asking = request.seen >= self.serial
        self.recalled = False
