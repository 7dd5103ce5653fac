"""Learns whether a runner's tasks wait for their subtasks as soon as they have spawned them."""

import time

PROMPT_SECONDS = 0.002
STREAK = 8
"""After this many prompt waits in a row, the next is expected to be prompt too."""


class SpawnHabit:
    """A spawn that is awaited at once need not wake the drone, since the wait will.

    If the guess is wrong, the subtask starts late by at most the drone's interval for reading the
    reports of a runner with subtasks on its stack.
    """

    def __init__(self) -> None:
        self._streak = 0
        self._first_spawn: float | None = None
        """The time of the earliest spawn since the last wait."""

    def on_spawn(self) -> bool:
        """Returns whether a wait is expected in a moment."""
        now = time.perf_counter()
        if self._first_spawn is None:
            self._first_spawn = now
        return self._streak >= STREAK and now - self._first_spawn < PROMPT_SECONDS

    def on_wait(self) -> None:
        if self._first_spawn is not None:
            is_prompt = time.perf_counter() - self._first_spawn < PROMPT_SECONDS
            self._streak, self._first_spawn = (self._streak + 1) * is_prompt, None
