"""Errors whose text is meant for the user: what happened, to what, and what to do next."""

import errno
from pathlib import PurePath

NO_KEY = (
    "this machine has no key: run `hive key` on one that is in the hive, "
    "and `hive key --set KEY` here"
)


class HiveError(Exception):
    """Hive itself could not do what was asked."""

    exit_code = 125


class InputError(HiveError, ValueError):
    """A script, file, option or setting cannot be used as given."""

    exit_code = 2


class ProtocolError(HiveError):
    """The peer sent something that the protocol forbids."""


class JobSetupError(HiveError):
    """This drone cannot set one job up, though it may run others, and other drones may run it."""


class NoRoomForJob(JobSetupError):
    """What a job needs does not fit on this drone's disk."""

    def __init__(self, what: str, folder: PurePath) -> None:
        super().__init__(f"The disk is full: there is no room for {what} in {folder}.")


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def sole_cause(error: BaseException) -> BaseException:
    """The error that matters, out of the groups in which nurseries wrap it."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error
