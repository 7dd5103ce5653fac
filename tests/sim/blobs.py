"""Simulated blobs: they have sizes, take time to move, get damaged, and may not fit."""

from hashlib import sha256
from math import inf

from hive.wire.world import TransferFailure

KINDS = ("no room", "unreachable", "lost")


def blob_name(data):
    return sha256(data).hexdigest()


def size_of(digest):
    """From 10 kB to about 2 MB."""
    return 10_000 * (1 + int(digest[0], 16) ** 2)


class BlobDisk:
    def __init__(self):
        self.sound = set()
        self.damaged = set()
        """Files that are there, and no longer match their names."""
        self.ever = set()
        self.capacity = inf

    @property
    def used(self):
        return sum(map(size_of, self.sound))

    def add(self, digest):
        """Returns whether it fitted."""
        if digest not in self.sound and self.capacity < inf:  # noqa: SIM102
            if self.used + size_of(digest) > self.capacity:
                return False
        self.damaged.discard(digest)
        self.sound.add(digest)
        self.ever.add(digest)
        return True

    def damage(self, digest):
        if digest in self.sound:
            self.sound.remove(digest)
            self.damaged.add(digest)

    def delete(self, digests):
        for digest in digests:
            self.sound.discard(digest)
            self.damaged.discard(digest)


class SimBlobs:
    """Implements `hive.wire.world.Blobs`."""

    def __init__(self, host, disk):
        self.disk = disk
        self.upstream = tuple
        self.firewalled = False
        """No other node can connect to it for a blob."""
        self.bytes_received = 0
        self.on_damage = lambda: None
        self._host = host
        self._moving = {}
        """The blobs of each transfer under way, when it began and how long it takes."""
        host.blobs = self

    def has(self, digests):
        return self.disk.sound.issuperset(digests)

    def size(self, digests):
        return sum(map(size_of, self.disk.sound.intersection(digests)))

    def progress(self, digests):
        done = total = 0
        for moving, began, seconds in self._moving.values():
            size = sum(size_of(digest) for digest in moving if digest in digests)
            done += int(size * min(1, (self._host.now() - began) / seconds)) if size else 0
            total += size
        return done, total

    def fetch(self, digests, sources, then):
        wanted = [digest for digest in dict.fromkeys(digests) if digest not in self.disk.sound]
        self._later(wanted, lambda: {d: self._get(d, sources, True) for d in digests}, then)

    def push(self, digests, target, then, on_sent=None):
        other = self._reach(target)
        wanted = [digest for digest in digests if not (other and digest in other.disk.sound)]
        if on_sent and wanted:
            self._host.later(sum(map(size_of, wanted)) / self._host.network.bandwidth, on_sent)
        self._later(wanted, lambda: {digest: self._put(digest, target) for digest in digests}, then)

    def _later(self, moving, move, then):
        def finish():
            del self._moving[finish]
            troubles = {digest: kind for digest, kind in move().items() if kind}
            kind = min(troubles.values(), key=KINDS.index, default=None)
            failure = kind and TransferFailure(f"a blob failed: {kind}", kind, tuple(troubles))
            self._host.later(network.patience(0.3) if kind == "unreachable" else 0, then, failure)

        network = self._host.network
        pause = network.delay() * self._host.random.choice((2, 2, 2, 40))
        seconds = pause + sum(map(size_of, moving)) / network.bandwidth
        self._moving[finish] = moving, self._host.now(), seconds
        self._host.later(seconds, finish)

    def _reach(self, address):
        network = self._host.network
        other = network.listener_at(address)
        if other and other.frozen is None and network.connects(self._host.machine, other.machine):
            return None if other.blobs.firewalled else other.blobs
        return None

    def _get(self, digest, sources, onward):
        """Returns why it is not here afterwards, if it is not."""
        if digest in self.disk.sound:
            return None
        if digest in self.disk.damaged:
            self.disk.delete([digest])
            self.on_damage()
        trouble = "lost"
        for other in map(self._reach, sources):
            theirs = (
                other._get(digest, other.upstream() * onward, False) if other else "unreachable"
            )
            if theirs is None:
                return self._receive(digest)
            trouble = trouble if theirs == "lost" else "unreachable"
        return trouble

    def _put(self, digest, target):
        other = self._reach(target)
        if other is None:
            return "unreachable"
        if self._get(digest, (), False):
            return other._get(digest, other.upstream(), False)
        return other._receive(digest)

    def _receive(self, digest):
        self.bytes_received += 0 if digest in self.disk.sound else size_of(digest)
        return None if self.disk.add(digest) else "no room"
