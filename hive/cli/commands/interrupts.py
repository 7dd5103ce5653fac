"""What becomes of a job when the command that started it ends early."""

import signal
from contextlib import suppress

from hive.cli.output.terminal import Terminal
from hive.client.session.job import RemoteJob
from hive.errors import HiveError
from hive.system.signals import HANGUP, stop_signals

CONFIRM_SECONDS = 3.0
"""How long the command waits, without a word, for the hive to confirm what it was sent."""
SLOW_CONFIRM_SECONDS = 10.0
"""How much longer it waits for a hive that is in reach. An upload may be filling the link."""
PACKAGES_SECONDS = 600.0
"""How long it stays after its terminal has closed, to send packages for drones that join later."""


class _Signalled(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which unwind the command as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        self.number = number


def raise_on_signals() -> None:
    def interrupt(number: int, frame: object) -> None:
        _ignore_signals()
        raise _Signalled(number)

    for number in stop_signals():
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, interrupt)


def _ignore_signals() -> None:
    """Shells and supervisors send them twice, and the second must not cut the cancelling short."""
    for number in (signal.SIGTERM, HANGUP):
        signal.signal(number, signal.SIG_IGN)


def leave_job(job: RemoteJob, terminal: Terminal, error: BaseException) -> int:
    """Returns the exit code, or raises `error` again.

    The job is cancelled, as nobody will read its results. The exception is a closed terminal, after
    which a job that the hive has in full goes on, for `hive result` to collect.
    """
    _ignore_signals()
    number = error.number if isinstance(error, _Signalled) else signal.SIGINT
    if number == HANGUP and _is_submitted(job):
        terminal.info(f"job {job.id} goes on; collect it with `hive result {job.id}`")
        with suppress(HiveError):
            job.send_packages()
            job.wait_until_safe(PACKAGES_SECONDS)
        return 128 + number
    confirmed = _cancel(job, terminal)
    if isinstance(error, BrokenPipeError):
        return 0
    if not isinstance(error, KeyboardInterrupt):
        raise error
    if confirmed:
        terminal.info("cancelled" if job.session.embedded else f"cancelled job {job.id}")
    else:
        why = "has not confirmed the cancellation" if job.session.connected else "is out of reach"
        terminal.error(f"the hive {why}; stop the job later with `hive cancel {job.id}`")
    return 128 + number


def _is_submitted(job: RemoteJob) -> bool:
    with suppress(HiveError, KeyboardInterrupt):
        return job.sealed and not job.session.embedded and job.wait_until_safe(CONFIRM_SECONDS)
    return False


def _cancel(job: RemoteJob, terminal: Terminal) -> bool:
    """Returns whether the job is sure to stop. A second Ctrl-C ends the wait for that."""
    with suppress(HiveError, KeyboardInterrupt):
        job.cancel()
        if job.session.embedded or job.wait_until_safe(CONFIRM_SECONDS):
            return True
        if job.session.connected:
            terminal.info(f"waiting for the hive to confirm that job {job.id} is cancelled")
            return job.wait_until_safe(SLOW_CONFIRM_SECONDS)
    return bool(job.session.embedded)
