"""Runs an overlord's core on trio, with a real journal and real sockets."""

import logging
import os
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from itertools import count
from pathlib import Path

from hive import settings
from hive.blobs.store import BlobStore
from hive.errors import HiveError, InputError
from hive.journal.owner import FolderInUse
from hive.journal.sqlite import SqliteJournal
from hive.net import tls
from hive.net.key import Key
from hive.overlord.core.context import WEEK, OverlordConfig
from hive.overlord.core.overlord import Overlord, OverlordListener
from hive.overlord.disk import OverlordDisk
from hive.runtime import host_label, open_runtime
from hive.wire import versions
from hive.wire.tasks import Address

log = logging.getLogger("hive")

_USUAL_PORTS = 20
"""After this many overlords on one machine, the system chooses the port."""


def listen(bind: str | None, port: int | None) -> socket.socket:
    """Without a `port`, takes the first free one from the usual port up."""
    first = settings.OVERLORD_PORT
    for usual in range(first, first + _USUAL_PORTS) if port is None else ():
        try:
            return tls.listen(bind, usual)
        except InputError:
            raise
        except HiveError:
            continue
    return tls.listen(bind, port or 0)


def open_journal(folder: Path | None) -> tuple[SqliteJournal, Path]:
    """Without a `folder`, takes the first of this machine's that no other overlord has."""
    for number in count(1) if folder is None else ():
        usual = settings.folders().data / f"overlord-{number}"
        with suppress(FolderInUse):
            return SqliteJournal.open(usual), usual
    assert folder is not None
    return SqliteJournal.open(folder), folder


@asynccontextmanager
async def open_overlord(
    key: Key,
    network: settings.Network,
    sock: socket.socket,
    journal: SqliteJournal,
    store: BlobStore,
    listener: OverlordListener,
    replicas: int = 2,
    keep: float = WEEK,
    alone: bool = False,
) -> AsyncIterator[Overlord]:
    """An overlord that is `alone` looks for no ring, and cannot be discovered."""
    if journal.notice:
        log.warning("%s", journal.notice)
    port = sock.getsockname()[1]
    name = f"{host_label()}-{os.urandom(2).hex()}{port:04x}"
    search = 0.0 if alone else OverlordConfig.search_seconds
    config = OverlordConfig(name, port, network.connect, network.dead_after, replicas, keep, search)

    def upstream() -> Sequence[Address]:
        return overlord.ring.addresses()

    def on_damage(digest: str) -> None:
        log.debug("blob %.12s is damaged or missing", digest)
        overlord.on_damage()

    disk = OverlordDisk(journal, store, lambda trouble: overlord.on_disk_trouble(trouble))
    async with open_runtime(key, network, store, upstream, on_damage, disk.on_no_room) as runtime:
        overlord = Overlord(config, runtime.loop, journal, runtime.transfers, listener)
        await runtime.nursery.start(journal.run, disk.on_journal_full, disk.on_released)
        if not alone:
            runtime.discovery.on_other_version = _warn_once_of_version
            await runtime.discover(lambda: None if overlord.context.leaving else Address("", port))
        overlord.start(journal.recovered, journal.forgotten)
        journal.recovered, journal.forgotten = [], []
        runtime.serve(sock, overlord.on_accept)
        runtime.nursery.start_soon(
            disk.run, runtime.transfers.expected, lambda: _blobs_in_use(overlord)
        )
        yield overlord


@lru_cache(maxsize=1024)
def _warn_once_of_version(host: str, version: int) -> None:
    log.warning("%s", versions.mismatch(host, version))


def _blobs_in_use(overlord: Overlord) -> set[str]:
    keep: set[str] = set()
    for queue in overlord.lender.queues.values():
        keep.update((queue.job_round.spec.bundle, *queue.job_round.spec.blobs))
        keep.update(d for entry in queue.entries.values() for d in entry.task.blobs)
    return keep
