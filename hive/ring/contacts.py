"""The addresses at which an overlord has been heard of, and when to try each again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hive.wire.tasks import Address
from hive.wire.world import Link

CONTACTS = 256
"""Well above the tens of overlords that a ring has. Beyond it, the stalest address is dropped."""


@dataclass(eq=False)
class Contact:
    """An address that has had an overlord, or may have one."""

    address: Address
    heard_of: float
    name: str = ""
    link: Link | None = None
    """A dial in progress."""
    due: float = 0.0
    failures: int = 0


class Contacts:
    """Addresses are kept however long they fail, so that a partition of any length can heal."""

    def __init__(self, seeds: Iterable[Address], now: float) -> None:
        self._seeds = frozenset(seeds)
        self._contacts = {address: Contact(address, now) for address in sorted(self._seeds)}

    def __iter__(self) -> Iterator[Contact]:
        return iter(list(self._contacts.values()))

    def hear_of(self, address: Address, now: float, name: str = "") -> Contact:
        contact = self._contacts.get(address)
        if contact is None:
            if len(self._contacts) >= CONTACTS:
                others = (c for c in self._contacts.values() if c.address not in self._seeds)
                if stalest := min(others, key=lambda c: c.heard_of, default=None):
                    del self._contacts[stalest.address]
            contact = self._contacts[address] = Contact(address, now)
        contact.heard_of, contact.due, contact.failures = now, now, 0
        contact.name = name or contact.name
        return contact

    def failed(self, contact: Contact, now: float) -> None:
        contact.link = None
        contact.failures += 1
        # The pause grows with the outage. An address that the user gave is tried more often.
        longest = 2.0 if contact.address in self._seeds else 10.0
        contact.due = now + min(longest, (now - contact.heard_of) / 10)
