"""At a job's home: puts into words what keeps the job's tasks from starting."""

from collections.abc import Sequence

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.home.home_role import HomeRole
from hive.overlord.core.home.presence import ClientTracker
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.sizes import size_text
from hive.wire.tasks import Demand, Offer


def why_waiting(
    context: OverlordContext, state: JobState, role: HomeRole, client: ClientTracker
) -> str:
    """The words that follow "waiting for". Empty if nothing is wrong."""
    queue, job = role.queue, role.queue.job
    if context.gives_up(job) and not context.leaving and not context.candidates(job):
        why = context.disk_trouble or "the job's data does not fit"
        return f"room on the disk of {context.name} ({why})"
    if role.blame.waiting_for:
        return role.blame.waiting_for
    if queue.lanes:
        return _missing_drone(context, queue)
    if client.heard or queue.entries or queue.paused or role.backlog:
        return ""
    holder = "an overlord with the rest of its items"
    return f"its client, or {holder}" if state.total is None else holder


def _missing_drone(context: OverlordContext, queue: JobQueue) -> str:
    loads = [peer.load for peer in context.ring.peers.values() if peer.load]
    offers = [*context.offers, *(offer for load in loads for offer in load.offers)]
    paused = [*context.paused_offers, *(offer for load in loads for offer in load.paused)]
    runnable = queue.kinds(offers)
    for kind, lane in queue.lanes.items():
        if lane and kind not in runnable:
            wanted = describe_needs(kind.demand, queue.job_round.spec.python, offers + paused)
            if kind in queue.kinds(paused):
                return f"{wanted or 'a drone'} that is not paused"
            return wanted if offers or paused else "a drone"
    return ""


def describe_needs(demand: Demand, python: str, offers: Sequence[Offer] = ()) -> str:
    """Empty if any drone will do. With `offers`, it also says what the hive has instead."""
    wants = [f"{demand.cpus} slots"] * (demand.cpus > 1)
    wants += [f"{name}={amount}" for name, amount in demand.needs]
    if demand.systems:
        present = sorted({offer.system for offer in offers})
        instead = present and set(present).isdisjoint(demand.systems)
        have = f" (this hive has {' and '.join(present)})" if instead else ""
        wants.append(" or ".join(f"os={system}" for system in demand.systems) + have)
    wants += [f"Python {python}"] * bool(python)
    if demand.reserved:
        most = max((offer.memory for offer in offers), default=demand.reserved)
        largest = f" (the largest has {size_text(most)})" * (most < demand.reserved)
        wants.append(f"{size_text(demand.reserved)} of memory{largest}")
    return f"a drone with {' and '.join(wants)}" if wants else ""
