"""Asks a hive which nodes it has."""

import time
from collections.abc import Collection
from contextlib import suppress

from hive.client.session.session import Session
from hive.errors import HiveError
from hive.settings import Network


def nodes_in_reach(network: Network, wanted: Collection[str], seconds: float) -> list[str]:
    """Waits up to `seconds` for the `wanted` ones. The list is empty if no hive answers."""
    deadline = time.monotonic() + seconds
    names: list[str] = []
    while True:
        with suppress(HiveError, TimeoutError), Session(network, "remote", lambda _: None) as hive:
            while True:
                status = hive.get_status(timeout=network.dead_after)
                names = [o.name for o in status.overlords] + [d.name for d in status.drones]
                if set(wanted) <= set(names) or time.monotonic() > deadline:
                    return names
                time.sleep(0.2)
        if time.monotonic() > deadline:
            return names
        time.sleep(0.2)
