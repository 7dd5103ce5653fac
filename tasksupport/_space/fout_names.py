"""Names for a task's fouts, which come out the same when it runs again or is restored."""

from hashlib import sha256

from tasksupport._identity import call_digest

_LOGGED = 1_000_000
"""Bounds the memory of counting equal fouts. Later ones are told apart by their position."""
_ENTRY = 8


class FoutNamer:
    """A name is made of the fields, and of how many fouts with the same fields came before."""

    def __init__(self, state: bytes = b"") -> None:
        """With the `state` of an earlier namer, it goes on where that one was."""
        self.calls = int.from_bytes(state[:_ENTRY])
        self._log = bytearray(state[_ENTRY:])
        self._counts: dict[bytes, int] = {}
        for at in range(_ENTRY, len(state), _ENTRY):
            entry = state[at : at + _ENTRY]
            self._counts[entry] = self._counts.get(entry, 0) + 1

    def name(self, fields: tuple[object, ...], pickled: bytes) -> bytes:
        digest = call_digest("", fields, pickled)
        count = self.calls = self.calls + 1
        if self.calls <= _LOGGED:
            entry = digest[:_ENTRY]
            count = self._counts[entry] = self._counts.get(entry, 0) + 1
            self._log += entry
        return sha256(digest + count.to_bytes(8)).digest()[:16]

    def state(self, calls: int) -> bytes:
        """As it was after that many calls. It is empty for none."""
        return calls.to_bytes(_ENTRY) + self._log[: calls * _ENTRY] if calls else b""
