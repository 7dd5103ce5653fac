"""`hive dashboard` as a process: its socket, its web server and its end."""

import ipaddress
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import cast

import hypercorn.trio
import trio
from hypercorn.config import Config
from hypercorn.typing import ASGIFramework

from hive.dashboard.access import AccessCheck, kept_token, new_token
from hive.dashboard.poller import HivePoller
from hive.dashboard.routes import make_app
from hive.errors import NO_KEY, HiveError
from hive.net.key import load_key
from hive.settings import Network
from hive.system.signals import stop_signals
from hive.wire.tasks import Address


def run_dashboard(
    network: Network, host: str, port: int, token_file: Path | None, notify: Callable[[str], None]
) -> None:
    if not load_key():
        raise HiveError(NO_KEY)
    token = kept_token(token_file) if token_file else new_token()
    sock = _listen(host, port)
    host, port = sock.getsockname()[:2]
    address = ipaddress.ip_address(host)
    if not address.is_loopback:
        notify("the page is plain HTTP: whoever can see this network's traffic can see the token")
    url = f"http://{Address(socket.gethostname() if address.is_unspecified else host, port)}/"
    # A lasting token is kept out of logs, where the output of a service ends up.
    shown = "TOKEN" if token_file else token
    note = f" (TOKEN is in {token_file})" if token_file else ""
    poller = HivePoller(network, notify)
    guarded = AccessCheck(make_app(poller), token, port, address.is_loopback)
    trio.run(
        _serve, guarded, sock, poller, lambda: notify(f"dashboard at {url}?token={shown}{note}")
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host.strip("[]") or "127.0.0.1", port), family=family)
    except (OSError, TypeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise HiveError(
            f"cannot serve the page on {Address(host, port)}: {reason}. "
            "Choose another --port, or give --listen an address of this machine"
        ) from None


async def _serve(
    guarded: AccessCheck, sock: socket.socket, poller: HivePoller, announce: Callable[[], None]
) -> None:
    config = Config()
    config.bind = [f"fd://{sock.detach()}"]
    config.loglevel = "ERROR"
    config.include_server_header = False
    config.read_timeout = 60
    with trio.open_signal_receiver(signal.SIGINT, *stop_signals()) as signals:
        async with trio.open_nursery() as nursery:
            await nursery.start(hypercorn.trio.serve, cast(ASGIFramework, guarded), config)
            nursery.start_soon(poller.run)
            announce()
            await anext(signals)
            nursery.cancel_scope.cancel()
