"""The settings by which a drone gives way to the owner of its machine."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IdleRules:
    """The options that go with `--when-idle`."""

    after: float = 60.0
    """Seconds with no input."""
    load: float = 0.5
    """The cores that other programs may use on an idle machine."""
    suspend_for: float | None = None
    """As `Pausing.suspend_for`."""


@dataclass(frozen=True)
class Politeness:
    """`--nice` and `--when-idle`."""

    nice: int
    when_idle: IdleRules | None = None


FOREGROUND = Politeness(nice=0)
"""For an embedded hive. Its user is waiting for the tasks, as for those of a process pool."""
