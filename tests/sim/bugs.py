"""Bugs to plant in the cores, to show that the simulator's checker would notice them."""

from msgspec.structs import replace

from hive.drone.core.checkpoints.sending import CheckpointSender
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.reporter import Reporter
from hive.drone.core.subtasks.own_values import OwnValues
from hive.drone.core.tuples.stall_reports import StallReport
from hive.overlord.core.home.home import Home
from hive.overlord.core.replication.audit import BlobAudit
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.replication.retention import Retention
from hive.wire.messages import (
    CheckpointsFound,
    Claim,
    ClaimTuples,
    Replicate,
    TaskResult,
    ValuesUnneeded,
)
from hive.wire.records import Open, Results
from tasksupport._space.table import TupleTable
from tests.sim.network import Network
from tests.sim.programs import pickled


def _tamper(monkeypatch, change):
    """Every message is replaced by what `change` makes of it, or dropped if that is None."""
    monkeypatch.setattr(Network, "tamper", staticmethod(change))


def replicas_are_never_invited(monkeypatch):
    def change(message):
        invitation = isinstance(message, Replicate) and len(message.records) == 1
        return None if invitation and isinstance(message.records[0].head, Open) else message

    _tamper(monkeypatch, change)


def claims_of_tasks_are_dropped(monkeypatch):
    _tamper(monkeypatch, lambda m: None if isinstance(m, Claim) and m.tasks else m)


def results_are_falsified(monkeypatch):
    def change(message):
        if not isinstance(message, TaskResult):
            return message
        wrong = [replace(outcome, value=pickled(-1)) for outcome in message.outcomes]
        return replace(message, outcomes=wrong)

    _tamper(monkeypatch, change)


def replicas_skip_result_blobs(monkeypatch):
    """The audit is off as well, or it would fetch them soon after."""
    take = Replica.take

    def skipping(replica, arrival):
        results = all(isinstance(record.head, Results) for record in arrival.records)
        (Replica._apply if arrival.holder and results else take)(replica, arrival)

    monkeypatch.setattr(Replica, "take", skipping)
    monkeypatch.setattr(BlobAudit, "check", lambda audit, replica, then: then(True))


def expiry_deletes_running_jobs(monkeypatch):
    def expire(retention):
        for home in list(retention._ownership.homes.values()):
            replica = home.replica
            idle = retention._context.world.now() - replica.last_active
            if replica.state.opening and idle > retention._context.config.keep:
                retention._drop(replica)

    monkeypatch.setattr(Retention, "expire", expire)


def output_is_dropped(monkeypatch):
    monkeypatch.setattr(Reporter, "output", lambda *_: None)


def saved_files_are_dropped(monkeypatch):
    monkeypatch.setattr(Reporter, "saved", lambda *_: None)


def forget_markers_are_ignored(monkeypatch):
    """The job is deleted wherever the request reaches, and a holder that was away keeps it."""

    def on_forgotten(retention, jobs):
        for job in jobs:
            retention._delete(job, lambda: None)

    monkeypatch.setattr(Retention, "on_forgotten", on_forgotten)
    monkeypatch.setattr(Retention, "recover", lambda *_: None)
    monkeypatch.setattr("hive.limits.FORGOTTEN_JOBS", 0)


def values_are_deleted_while_needed(monkeypatch):
    def tell_unneeded(home, route, roots):
        home._context.tell(route, ValuesUnneeded(home.replica.job, roots.spans(), ()))

    monkeypatch.setattr(Home, "_tell_unneeded", tell_unneeded)


def drained_drones_take_their_values_along(monkeypatch):
    monkeypatch.setattr(OwnValues, "copy_all", lambda values: None)


def checkpoints_are_never_found(monkeypatch):
    _tamper(
        monkeypatch, lambda m: replace(m, checkpoints=()) if isinstance(m, CheckpointsFound) else m
    )


def tasks_leave_ahead_of_their_checkpoints(monkeypatch):
    monkeypatch.setattr(CheckpointSender, "is_delivering", lambda *_: False)


def retries_are_ignored(monkeypatch):
    monkeypatch.setattr(Lifecycle, "retry_or_end", Lifecycle.end)


def taken_tuples_are_never_claimed(monkeypatch):
    _tamper(monkeypatch, lambda m: replace(m, ids=()) if isinstance(m, ClaimTuples) else m)


def every_run_of_a_block_counts(monkeypatch):
    apply = TupleTable.apply
    monkeypatch.setattr(
        TupleTable, "apply", lambda table, old, new: apply(table, old, new) or apply(table, (), new)
    )


def drones_always_say_that_they_are_blocked(monkeypatch):
    send = StallReport._send
    monkeypatch.setattr(StallReport, "_send", lambda report, blocked: send(report, True))
