"""Opens a pool for each unfinished job, and says in which role this overlord deals in it."""

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.home import Home
from hive.overlord.core.scheduling.borrower_role import BorrowerRole
from hive.overlord.core.scheduling.home_role import HomeRole
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.lender import Lender, Stall
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.wire.messages import Claim, Complete, Message, PutTask, Stop
from hive.wire.tasks import JobRound


class JobRoles:
    def __init__(self, node: OverlordContext, lender: Lender) -> None:
        self._node = node
        self._lender = lender
        self._roles: dict[str, HomeRole | BorrowerRole] = {}

    def role(self, job: str) -> HomeRole | BorrowerRole | None:
        return self._roles.get(job)

    def serve(self, home: Home) -> HomeRole:
        ledger = home.copy.ledger
        stall = self._stall(home.copy.job, ledger.brief)
        dispatch = HomeRole(self._node, self._lender, stall, ledger, home.announce)
        self._roles[home.copy.job] = dispatch
        return dispatch

    def borrow(self, job: str, brief: JobRound, home: str) -> None:
        stall = self._stall(job, brief)
        borrowing = self._roles[job] = BorrowerRole(self._node, self._lender, stall)
        borrowing.turn_to(home)

    def await_home(self, job: str) -> None:
        if stall := self._lender.stalls.get(job):
            self.borrow(job, stall.pool.brief, home="")

    def close(self, job: str, stop_drones: bool = True) -> None:
        self._end_role(job)
        if stall := self._lender.stalls.pop(job, None):
            for taker in stall.pool.loans if stop_drones else ():
                if not taker.lost:
                    taker.send(Stop(job))

    def on_drone_message(self, drone: RegisteredDrone, message: Message, finished: bool) -> bool:
        """Returns whether that was all, or the message must also go to the job's home."""
        if isinstance(message, Complete):
            role = self._roles.get(message.job)
            if isinstance(role, BorrowerRole):
                role.on_complete(drone, message.records)
            return False
        if isinstance(message, Claim):
            stall = self._lender.stalls.get(message.job)
            if stall and message.round == stall.pool.brief.round:
                self._roles[message.job].on_claim(drone, message.tasks)
            elif stall or finished:
                drone.send(Stop(message.job, round=message.round))
        elif isinstance(message, PutTask) and message.returned:
            if role := self._roles.get(message.job):
                role.on_returned(drone, message.returned)
        else:
            return False
        self._lender.wake()
        return True

    def _end_role(self, job: str) -> None:
        role = self._roles.pop(job, None)
        if isinstance(role, HomeRole):
            role.close()

    def _stall(self, job: str, brief: JobRound) -> Stall:
        """The job's stall, with no role attached. It outlives a change of home, not of round."""
        self._end_role(job)
        stall = self._lender.stalls.get(job)
        if stall is None or stall.pool.brief.round != brief.round:
            self.close(job)
            stall = self._lender.stalls[job] = Stall(JobQueue(job, brief), lambda: None)
        return stall
