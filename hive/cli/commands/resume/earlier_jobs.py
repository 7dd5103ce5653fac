"""Chooses the earlier jobs whose results a new one may reuse."""

import os
from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from hive.cli.commands.resume.fingerprint import Fingerprint
from hive.cli.commands.resume.history import CommandHistory
from hive.cli.commands.resume.kept import KeptJob
from hive.client.session.files.notices import shown
from hive.client.session.session import Session

if TYPE_CHECKING:
    from hive.cli.commands.sources import ItemSource

JOBS = 20
"""Each resumed job has all that it reused, so older ones matter only if it lacked some items."""
_NOT_KEPT = "an embedded hive has only the results of recent runs that were given --resume too"


class EarlierJob(NamedTuple):
    """A job with the same command and files, whose results are still to be had."""

    id: str
    barred: Collection[int]
    """The positions, in the new job, of items that name a file which this job did not have."""


def find_earlier_jobs(
    session: Session, history: CommandHistory, wanted: Fingerprint, source: "ItemSource | None"
) -> tuple[list[EarlierJob], str]:
    """Newest first; and why the newest job that was passed over cannot be used."""

    @cache
    def on_hive() -> set[str]:
        jobs = () if session.embedded else session.get_whole_status("").jobs
        return {each.job for each in jobs}

    named = cache(lambda: _positions_by_file(source))
    jobs: list[EarlierJob] = []
    reason = ""
    for job, its in history.jobs():
        changed = wanted.differences(its)
        # A list that has grown may bring a new file for each new item.
        added = {path for path in changed if path not in its.digests and path in named()}
        if its.settings != wanted.settings:
            reason = reason or f"job {job} had other options, packages or standard input"
        elif edited := changed - added:
            how = "is new since" if min(edited) not in its.digests else "has changed since"
            reason = reason or f"{shown(os.fsdecode(min(edited)))} {how} job {job}"
        elif not (KeptJob(job, session.values).exists() or job in on_hive()):
            why = _NOT_KEPT if session.embedded else f"job {job} is not on this hive, or no longer"
            reason = reason or why
        else:
            jobs.append(EarlierJob(job, {at for path in added for at in named()[path]}))
            if len(jobs) == JOBS:
                break
    if not (jobs or reason):
        reason = "no earlier job from this machine had the same command and --env"
    return jobs, reason


def _positions_by_file(source: "ItemSource | None") -> dict[bytes, list[int]]:
    positions: dict[bytes, list[int]] = {}
    if source and source.files_of and source.count is not None:
        for position, item in enumerate(source.items):
            for path in source.files_of(item, position + 1):
                positions.setdefault(os.fsencode(path), []).append(position)
    return positions
