"""How well one job's tasks do on this drone, and so whether the drone asks for more of them."""

from math import inf

FAILURES_IN_A_ROW = 3
"""A drone with this many failures and no success asks whether it is at fault."""
TRUSTED_SECONDS = 2.0
"""How long the answer that it is not at fault stands."""
FIRST_PAUSE_SECONDS = 1.0
PAUSE_FACTOR = 4
LONGEST_PAUSE_SECONDS = 300.0
"""A drone at fault sits the job out for longer each time, as each new try may cost a task."""
TRIAL_SECONDS = 5.0
"""After a pause it runs one task alone. If that has not failed by now, it uses all its slots."""


class JobHealth:
    """Counts a job's failures here, and the pauses that they have earned."""

    def __init__(self) -> None:
        self.has_succeeded = False
        self.last_failure = ""
        self.sits_out_until = -inf
        self.asking = False
        """The home has been asked about the failures in a row, and has yet to answer."""
        self._failures = 0
        self._trusted_until = -inf
        self._pause = FIRST_PAUSE_SECONDS

    def on_success(self) -> None:
        self.has_succeeded = True

    def on_failure(self, text: str) -> None:
        self._failures += 1
        self.last_failure = text

    def is_proven(self, now: float) -> bool:
        """Whether it may take many tasks at once. A drone that fails fast would take them all."""
        return self.has_succeeded or now < self._trusted_until

    def is_on_trial(self, now: float) -> bool:
        return not self.has_succeeded and now < self.sits_out_until + TRIAL_SECONDS

    def begin_asking(self, now: float) -> bool:
        """Returns whether the home should now be asked about the failures."""
        if self.asking or self._failures < FAILURES_IN_A_ROW or self.is_proven(now):
            return False
        self.asking = True
        return True

    def on_answer(self) -> None:
        """After a pause, one more failure is enough to ask again."""
        self.asking, self._failures = False, FAILURES_IN_A_ROW - 1

    def trust(self, now: float) -> None:
        self._trusted_until = now + TRUSTED_SECONDS
        self.end_pause()

    def begin_pause(self, now: float) -> float | None:
        """Returns its length, unless one is under way."""
        if now < self.sits_out_until:
            return None
        if now - self.sits_out_until > LONGEST_PAUSE_SECONDS or self.has_succeeded:
            self._pause = FIRST_PAUSE_SECONDS
        seconds, self._pause = self._pause, min(LONGEST_PAUSE_SECONDS, self._pause * PAUSE_FACTOR)
        self.sits_out_until, self.has_succeeded = now + seconds, False
        return seconds

    def end_pause(self) -> None:
        self.sits_out_until, self.asking = -inf, False
