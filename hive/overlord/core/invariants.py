"""What must be true of an overlord between any two events. The simulator checks it."""

from hive.overlord.core.home.home_role import HomeRole
from hive.overlord.core.overlord import Overlord
from hive.overlord.core.replication.job_view import HomeState
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.takers import Borrower


def check(overlord: Overlord) -> None:
    """Raises AssertionError if the overlord's parts disagree."""
    ownership = overlord.ownership
    for job, home in ownership.homes.items():
        assert ownership.replicas.get(job) is home.replica, "a home without its replica"
        assert ownership.view(job).is_here, "a home that the overlord does not know of"
    for job, view in ownership.views.items():
        assert job not in overlord.retention.forgotten, "a forgotten job is still known"
        assert view.is_here == (job in ownership.homes), "a view that disagrees with the homes"
        assert (view.remote is None) != (view.state is HomeState.ELSEWHERE)
        role = overlord.roles.role(job)
        if view.state is not HomeState.VACANT:
            assert (role is None) == (view.running is None), "only a running job has a role"
        assert role is None or isinstance(role, HomeRole) == view.is_here, "the wrong role"
    for job, queue in overlord.lender.queues.items():
        role = overlord.roles.role(job)
        assert role is not None, "a queue that nobody fills"
        assert isinstance(role, HomeRole) or not queue.borrowers, "only the home has borrowers"
        _check_queue(queue)


def _check_queue(queue: JobQueue) -> None:
    queued = lent = 0
    for task, entry in queue.entries.items():
        if entry.lane is not None:
            assert task in entry.lane and not entry.takers, "a task is both queued and lent"
            queued += 1
        for taker in entry.takers:
            assert queue.loans[taker][task] is entry, "a loan that its taker does not list"
            lent += 1
    assert queued == queue.queued, "a lane has a task that has left the queue"
    assert lent == sum(map(len, queue.loans.values())), "a loan of a task that has left the queue"
    for taker in queue.loans:
        if isinstance(taker, Borrower) and not taker.lost:
            assert queue.borrowers.get(taker.name) is taker, "a loan that can never expire"
