"""This machine's addresses, and what `--bind` makes of them."""

import socket
from functools import cache
from ipaddress import IPv4Interface, ip_address

from hive.errors import InputError
from hive.wire.tasks import is_loopback

LOOPBACK = IPv4Interface("127.0.0.1/8")


@cache
def bound_address(bind: str) -> str:
    """The numeric address that a `--bind` setting names.

    A name is looked up only once, since every dial asks, and must not depend on a name server.
    """
    if bind.lower() == "localhost":
        return str(LOOPBACK.ip)
    try:
        return str(ip_address(bind.strip("[]")))
    except ValueError:
        pass
    try:
        return socket.gethostbyname(bind)
    except (OSError, ValueError, TypeError):
        raise not_here(bind) from None


def not_here(bind: str) -> InputError:
    return InputError(
        f"cannot bind to {bind!r}, which is not an address of this machine: "
        "change --bind or HIVE_BIND, or leave it out to use every interface"
    )


def family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def interfaces(bound: str | None) -> list[IPv4Interface]:
    """The IPv4 interfaces as they are now: all of them, or the one with the address `bound`."""
    if bound and is_loopback(bound):
        return [LOOPBACK]
    import ifaddr  # slow to import, and not needed on loopback

    found = [
        IPv4Interface((address.ip, address.network_prefix))
        for adapter in ifaddr.get_adapters()
        for address in adapter.ips
        if isinstance(address.ip, str)
    ]
    return [interface for interface in found if bound in (None, str(interface.ip))]
