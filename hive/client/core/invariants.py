"""What must be true of a client between any two events. The simulator checks it."""

from hive.client.core.client import ClientCore


def check(client: ClientCore) -> None:
    """Raises AssertionError if a job's outbox has lost track of its records."""
    for job, channel in client.channels.items():
        outbox = channel.outbox
        origin, written = outbox.position
        assert channel.job == job
        assert outbox.weight == sum(record.weight for record in outbox.unacknowledged.values())
        for number, record in outbox.unacknowledged.items():
            assert (record.origin, record.number) == (origin, number) and number < written
