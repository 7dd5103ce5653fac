"""Answers a client's GetStatus with what every overlord has to say about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from hive import __version__
from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.handover import Handover
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.task_lists import DRONE_SECONDS, GatheredTasks, TaskLists
from hive.ring.members import Peer
from hive.wire.messages import DroneState, GetStatus, HiveStatus, OverlordState
from hive.wire.tasks import Address
from hive.wire.world import Link

JOBS_LISTED = 20_000
"""As many as surely fit one frame."""
DEFERRALS = 20
"""Tenths of a second that an answer waits for a takeover, which takes less."""


@dataclass
class _Pending:
    """An answer that still waits for some overlords' parts."""

    link: Link
    status: HiveStatus
    awaited: set[str]


class StatusCollector:
    """Asks every overlord for its part of the status, and puts the parts together."""

    def __init__(
        self, context: OverlordContext, lender: Lender, ownership: Ownership, handover: Handover
    ) -> None:
        self._handover = handover
        self._context = context
        self._lender = lender
        self._ownership = ownership
        self.task_lists = TaskLists(context, lender)
        self._numbers = count(1)
        self._pending: dict[int, _Pending] = {}

    def on_client_request(self, link: Link, request: GetStatus, deferrals: int = 0) -> None:
        context = self._context
        # Between a loss and the takeover, a job has no home to list it.
        vacant = request.jobs is not None and self._ownership.any_vacant()
        if (vacant or not context.knows_ring) and deferrals < DEFERRALS:
            context.world.later(0.1, lambda: self.on_client_request(link, request, deferrals + 1))
            return
        number = next(self._numbers)
        awaited = {context.name, *context.ring.peers, *context.ring.suspects}
        self._pending[number] = _Pending(link, HiveStatus(request.request, (), (), ()), awaited)
        passed_on = replace(request, request=number)
        context.ring.broadcast(passed_on)
        self.answer(passed_on, lambda part: self._add(context.name, part))
        if number in self._pending:
            patience = request.patience + (0.0 if request.tasks is None else DRONE_SECONDS)
            context.world.later(patience, lambda: self._finish(number))

    def answer(self, request: GetStatus, then: Callable[[HiveStatus], None]) -> None:
        """Gives this overlord's own part to `then`."""

        def add_tasks(found: GatheredTasks) -> None:
            tasks, silent = tuple(found.tasks), tuple(sorted(found.silent))
            then(
                replace(self._status(request), tasks=tasks, unlisted=found.unlisted, silent=silent)
            )

        if request.tasks is None:
            then(self._status(request))
        else:
            self.task_lists.gather(request.tasks, add_tasks)

    def on_answer(self, peer: Peer, part: HiveStatus) -> None:
        overlords = tuple(replace(overlord, address=peer.address) for overlord in part.overlords)
        self._add(peer.name, replace(part, overlords=overlords))

    def _add(self, overlord: str, part: HiveStatus) -> None:
        if pending := self._pending.get(part.request):
            whole = pending.status
            pending.status = HiveStatus(
                whole.request,
                whole.overlords + part.overlords,
                whole.drones + part.drones,
                (whole.jobs + part.jobs)[:JOBS_LISTED],
                whole.tasks + part.tasks,
                whole.unlisted + part.unlisted,
                whole.silent + part.silent,
            )
            pending.awaited.discard(overlord)
            if not pending.awaited:
                self._finish(part.request)

    def _status(self, request: GetStatus) -> HiveStatus:
        context, homes = self._context, self._ownership.homes
        queued = sum(queue.queued for queue in self._lender.queues.values())
        queued += sum(len(home.role.backlog) for home in homes.values() if home.role)
        me = OverlordState(
            context.name,
            Address("", context.config.port),
            context.ring.successor,
            context.ring.predecessor,
            queued,
            len(self._ownership.replicas),
            context.retiring,
            self._handover.waiting_for,
            __version__,
        )
        drones = tuple(
            replace(
                drone.state or DroneState(drone.name, "", drone.offer, 0, 0),
                overlord=context.name,
                version=drone.version,
            )
            for drone in self._lender.drones.values()
        )
        jobs = tuple(
            home.summary()
            for job, home in (homes.items() if request.jobs is not None else ())
            if job.startswith(request.jobs or "") and home.replica.state.opening
        )
        return HiveStatus(request.request, (me,), drones, jobs)

    def _finish(self, number: int) -> None:
        if pending := self._pending.pop(number, None):
            pending.link.send(replace(pending.status, unanswered=tuple(sorted(pending.awaited))))
