"""Keeps a queue for each unfinished job, and this overlord's role in it: home or borrower."""

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.home.durability import Durability
from hive.overlord.core.home.home_role import HomeRole
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.borrower_role import BorrowerRole
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.wire.messages import Claim, Complete, Return, StopJob
from hive.wire.tasks import JobRound
from hive.wire.world import Action


class JobRoles:
    """Starts and ends the roles as Ownership says, and passes drones' messages to them."""

    def __init__(self, context: OverlordContext) -> None:
        self.lender = Lender(context, self)
        self._context = context
        self._roles: dict[str, HomeRole | BorrowerRole] = {}

    def role(self, job: str) -> HomeRole | BorrowerRole | None:
        return self._roles.get(job)

    def is_home(self, job: str) -> bool:
        return isinstance(self._roles.get(job), HomeRole)

    def after_lending(self, job: str) -> None:
        self._roles[job].after_lending()

    def on_expired(self, job: str, entries: list[QueueEntry]) -> None:
        self._roles[job].on_expired(entries)

    def serve(self, replica: Replica, announce: Action, durability: Durability) -> HomeRole:
        queue = self._queue(replica.job, replica.state.job_round)
        role = self._roles[replica.job] = HomeRole(
            self._context, self.lender, queue, replica, announce, durability
        )
        return role

    def borrow(self, job: str, job_round: JobRound, home: str) -> None:
        queue = self._queue(job, job_round)
        self._roles[job] = BorrowerRole(self._context, self.lender, queue, home)

    def await_home(self, job: str) -> None:
        """Until there is a home again, the drones here go on with the tasks that are here."""
        if queue := self.lender.queues.get(job):
            self.borrow(job, queue.job_round, home="")

    def close(self, job: str, stop_drones: bool = True) -> None:
        """Borrowers need no message, as they see the change in the home's ReplicaInfo."""
        self._end_role(job)
        if (queue := self.lender.remove(job)) and stop_drones:
            for drone in self.lender.drones.values():
                if drone in queue.loans or drone.sits_out(job):
                    drone.send(StopJob(job))

    def on_claim(self, drone: RegisteredDrone, claim: Claim, finished: bool) -> None:
        """A claim on a job that has no home is dropped. The drone repeats it when there is one."""
        queue = self.lender.queues.get(claim.job)
        if queue and claim.round == queue.job_round.round:
            self._roles[claim.job].on_claim(drone, claim.tasks)
            self.lender.wake(queue)
        elif queue or finished:
            drone.send(StopJob(claim.job, claim.round))

    def on_return(self, drone: RegisteredDrone, message: Return) -> None:
        if queue := self.lender.queues.get(message.job):
            self._roles[message.job].on_returned(drone, message.tasks)
            self.lender.wake(queue)

    def on_complete(self, drone: RegisteredDrone, message: Complete) -> None:
        """A borrower ends its loans as the records pass through on their way to the home."""
        role = self._roles.get(message.job)
        if isinstance(role, BorrowerRole):
            role.on_complete(drone, message.records)
            self.lender.wake(self.lender.queues[message.job])

    def _end_role(self, job: str) -> None:
        role = self._roles.pop(job, None)
        if isinstance(role, HomeRole):
            role.close()

    def _queue(self, job: str, job_round: JobRound) -> JobQueue:
        """The job's queue, with no role attached. It outlives a change of home, not of round."""
        self._end_role(job)
        queue = self.lender.queues.get(job)
        if queue is None or queue.job_round.round != job_round.round:
            self.close(job)
            queue = JobQueue(job, job_round)
            self.lender.add(queue)
        return queue
