"""Lets a test fix some choices of a run, so that nearly every seed leads to what it looks for."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Aim:
    """The seed makes each choice that is left as None, and decides when everything happens."""

    conditions: str | None = None
    faults: tuple | None = None
    """The names of the methods of `Faults` to pick from."""
    fault_count: int | None = None
    overlords: int | None = None
    drones: int | None = None
    replicas: int | None = None
    keep: float | None = None
    """Only under "long" conditions."""
    large_values: bool | None = None
    memory: bool | None = None
    """Whether the drones' memory is simulated."""
    farm: bool | None = None
    """Whether there is also a job with a tuple space."""
    jobs: int | None = None
    tasks: int | None = None
    """Of each job."""
    variation: str | None = None
    """One of the workload's VARIATIONS, or "plain"."""
    program: dict = field(default_factory=dict)
    """Fields of each job's `Program`, or of the `Farm` if that is the only job."""

    def choose(self, name, drawn):
        """The caller draws in any case, so that fixing one choice leaves the next ones alone."""
        fixed = getattr(self, name)
        return drawn if fixed is None else fixed


UNAIMED = Aim()
