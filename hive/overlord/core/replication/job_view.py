"""The state machine of a job at one overlord. `Ownership._change_view` makes every change."""

from enum import Enum, auto
from typing import NamedTuple

from hive.ring.members import Peer
from hive.wire.tasks import JobRound


class HomeState(Enum):
    """Where a job's home is, as this overlord sees it."""

    UNKNOWN = auto()
    """No overlord within reach holds the job."""
    VACANT = auto()
    """Somebody holds it, but its home has been lost and no other has taken over yet."""
    OPENING = auto()
    """A client is opening it here, and its Open record is waiting for its blobs."""
    HERE = auto()
    ELSEWHERE = auto()


_S = HomeState
NEXT_STATES = {
    _S.UNKNOWN: {_S.OPENING, _S.VACANT, _S.HERE, _S.ELSEWHERE},
    _S.OPENING: {_S.UNKNOWN, _S.VACANT, _S.HERE, _S.ELSEWHERE},
    _S.VACANT: {_S.UNKNOWN, _S.HERE, _S.ELSEWHERE},
    _S.HERE: {_S.UNKNOWN, _S.VACANT, _S.ELSEWHERE},
    _S.ELSEWHERE: {_S.UNKNOWN, _S.VACANT, _S.HERE},
}
"""Only a job that nobody holds can be opened. Overlords come and go, so all else can happen."""


class RemoteHome(NamedTuple):
    """Another overlord that is a job's home, in one term and over one link."""

    peer: Peer
    term: int


class JobView(NamedTuple):
    """What this overlord knows of a job, whether or not it holds it."""

    state: HomeState
    remote: RemoteHome | None = None
    """Set when the home is ELSEWHERE."""
    running: JobRound | None = None
    """Set when there is a home, and it says that the job is unfinished."""

    @property
    def is_here(self) -> bool:
        return self.state in (HomeState.OPENING, HomeState.HERE)

    @property
    def is_finished(self) -> bool:
        return self.running is None and (self.is_here or self.remote is not None)

    def has_same_home(self, other: "JobView") -> bool:
        if self.is_here and other.is_here:
            return True
        return self.state is other.state and self.remote == other.remote


UNKNOWN = JobView(HomeState.UNKNOWN)
