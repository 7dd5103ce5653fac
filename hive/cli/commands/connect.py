"""Connects a command to a hive on the network."""

from collections.abc import Iterator
from contextlib import contextmanager

from hive.cli.flags import NetworkFlags
from hive.cli.output.terminal import Terminal
from hive.client.session.session import Session


@contextmanager
def connect(network: NetworkFlags, quiet: bool = False) -> Iterator[tuple[Session, Terminal]]:
    with (
        Terminal(quiet) as terminal,
        Session(network.resolve(), "remote", terminal.show) as session,
    ):
        yield session, terminal
