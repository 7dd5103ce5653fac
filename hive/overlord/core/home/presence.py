"""At a job's home: whether the client that opened the job is still there.

A job is closed when its client is away, but only provisionally: hearing from that client writes a
newer Presence record, which opens the job again.
"""

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.replica import Replica
from hive.wire import decisions
from hive.wire.records import ClientState, Presence

ABANDONED_SECONDS = 600.0
"""A job that still expects items is closed when its client has been silent for this long."""
RETURN_SECONDS = 4.0
"""How long a client whose connection has closed has to turn up again. A live one takes less."""
MOVING_SECONDS = 15.0
"""How long a new home waits to hear from a client, which may have lost its supervisor too."""


class ClientTracker:
    """Writes a job's Presence records."""

    def __init__(self, context: OverlordContext, replica: Replica) -> None:
        self.heard = False
        """The client has spoken to this home."""
        self._context = context
        self._replica = replica
        self._heard_at = context.world.now()
        self.route: Route | None = None
        """The way to the client, unless it has left."""
        self._leaving: object = None
        self._expected_until = self._heard_at + MOVING_SECONDS

    @property
    def is_expected(self) -> bool:
        """Whether the client is there, or may be back in a moment."""
        return self._context.world.now() < self._expected_until

    def close(self) -> None:
        self._leaving = None

    def on_heard(self, route: Route) -> None:
        self.heard, self._heard_at = True, self._context.world.now()
        self.route, self._leaving = route, None
        self._expected_until = self._heard_at + ABANDONED_SECONDS
        self._write("present")

    def on_leave(self, route: Route, client: ClientState) -> None:
        def check() -> None:
            state = self._replica.state
            if self._leaving is leaving and state.opening and not self._is_watching(route.spoke):
                matters = state.spec.kind == "calls" or state.total is None
                self._write(client if matters else "present")

        if self.route in (None, route):  # or else it has moved to another supervisor
            self.route = None
            leaving = self._leaving = object()
            self._expected_until = self._context.world.now() + RETURN_SECONDS * (client != "left")
            self._context.world.later(RETURN_SECONDS, check)

    def on_records_from_holder(self) -> None:
        """That holder may have closed the job while it was cut off from the client."""
        if self.route and self._is_watching(self.route.spoke):
            self._write("present")

    def close_if_silent(self) -> None:
        state = self._replica.state
        silent = self._context.world.now() - self._heard_at > ABANDONED_SECONDS
        if silent and state.total is None and state.presence.client == "present":
            self.route = None
            self._write("silent")

    def _is_watching(self, spoke: str) -> bool:
        return any(route.spoke == spoke for route in self._replica.watchers)

    def _write(self, client: ClientState) -> None:
        state = self._replica.state
        if state.presence.client != client and state.opening:
            decisions.note(self._replica.job, "its client is %s", client)
            self._replica.write(Presence(state.presence.number + 1, state.round, client))
