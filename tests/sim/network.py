"""A clock, machines and a network, all driven by one seed."""

from collections import Counter, deque
from hashlib import sha256
from heapq import heappop, heappush
from itertools import count
from random import Random

from hive.wire.codec import pack, unpack_message
from hive.wire.messages import Heartbeat
from hive.wire.world import Link, Loss

_END = object()


class Network:
    def __init__(self, seed, latency=0.002):
        self.random = Random(seed)
        self.now = 0.0
        self.latency = latency
        self.bandwidth = 1e9
        """Bytes a second, for blobs."""
        self.slowness = 1
        """Stretches the waits before retries, which would be most of the events of a long run."""
        self.hosts = {}
        """The living, by machine name."""
        self.dark = set()
        """Machines that are switched off: they do not even refuse."""
        self.blocked = set()
        """(from, to) pairs between which nothing passes."""
        self.sent = Counter()
        self.trace = None
        self.checks_invariants = False
        """After every step. It costs time in proportion to the tasks that are queued."""
        self.digest = sha256()
        self._events = []
        self._order = count()
        self._stalled = {}

    @staticmethod
    def tamper(message):
        """Tests replace this, to watch, change or drop what is sent."""
        return message

    def at(self, seconds, action, *args):
        heappush(self._events, (self.now + seconds, next(self._order), action, args))

    def run(self, seconds, until=None):
        """Returns whether `until()` came true in time."""
        end, next_look, events = self.now + seconds, self.now, self._events
        while events and events[0][0] <= end:
            self.now, _, action, args = heappop(events)
            action(*args)
            if until and self.now >= next_look:
                if until():
                    return True
                next_look = self.now + 0.02
        self.now = end
        return bool(until and until())

    def say(self, text):
        if self.trace:
            self.trace(f"{self.now:9.4f} {text}")

    def delay(self):
        return self.latency * (0.1 + self.random.random() ** 3)

    def patience(self, seconds):
        return seconds * self.slowness

    def passes(self, a, b):
        return a == b or not (a in self.dark or b in self.dark or (a, b) in self.blocked)

    def connects(self, a, b):
        return self.passes(a, b) and self.passes(b, a)

    def stall(self, link):
        self._stalled[link] = None

    def release(self):
        """TCP delivers what it has been retransmitting."""
        stalled, self._stalled = self._stalled, {}
        for link in stalled:
            self.at(self.delay() + self.random.random() * 0.2, link.arrive, None)

    def listener_at(self, address):
        host = self.hosts.get(address.host)
        return host if host and host.port == address.port and host.on_accept else None


class Host:
    """One process on a machine of its own. It is the `World` of the core that it runs."""

    def __init__(self, network, machine, port=0, broadcasts=True):
        self.network = network
        self.machine = machine
        self.port = port
        self.random = Random(network.random.random())
        self.alive = True
        self.frozen = None
        self.links = {}
        self.on_accept = None
        self.answer = None
        self.blobs = None
        self.check = None
        """Its core's invariant check."""
        self.wall_offset = 1.7e9
        self._broadcasts = broadcasts
        self._epoch = self.random.uniform(0, 1e5)
        self._soon = {}
        network.hosts[machine] = self
        network.dark.discard(machine)
        network.release()

    def now(self):
        return self.network.now + self._epoch

    def wall(self):
        return self.network.now + self.wall_offset

    def later(self, seconds, action, *args):
        self.network.at(seconds, self.do, action, *args)

    def soon(self, action):
        if not self._soon:
            self.later(0, self._catch_up)
        self._soon[action] = None

    def dial(self, address, listener):
        link = SimLink(self, address.host, listener)
        self.network.at(self.network.delay(), link.connect, address)
        return link

    def probe(self, found):
        for other in self.network.hosts.values() if self._broadcasts else ():
            hears = other.answer and other.frozen is None
            if hears and self.network.connects(self.machine, other.machine):
                address = other.answer()
                if address and self.network.random.random() > 0.05:
                    self.later(self.network.delay(), found, address.told_by(other.machine))

    def do(self, action, *args):
        if self.frozen is not None:
            self.frozen.append((action, args))
        elif self.alive:
            action(*args)
            if self.network.checks_invariants:
                self.check()

    def freeze(self):
        self.frozen = [] if self.frozen is None and self.alive else self.frozen

    def thaw(self):
        backlog, self.frozen = self.frozen or [], None
        for action, args in backlog:
            self.do(action, *args)

    def end(self, power_cut=False):
        if self.alive:
            self.alive, self.frozen = False, None
            del self.network.hosts[self.machine]
            if power_cut:
                self.network.dark.add(self.machine)
            for link in list(self.links):
                link.close()

    def _catch_up(self):
        while self._soon:
            action = next(iter(self._soon))
            del self._soon[action]
            action()


class SimLink(Link):
    """One end of a connection. What it sends stays in order, and is lost only from the tail."""

    def __init__(self, owner, host, listener):
        super().__init__(host, listener, owner.now())
        self.owner = owner
        self.other = None
        self._network = owner.network
        self._flight = deque()
        self._numbers = count()
        self._sent_at = self._arrival = -1.0
        owner.links[self] = None

    def connect(self, address):
        network = self._network
        if self.closed:
            return
        if not network.connects(self.owner.machine, address.host):
            network.at(network.patience(1.0), self.connect, address)
        elif server := network.listener_at(address):
            self.other = SimLink(server, self.owner.machine, None)
            self.other.other = self
            server.do(server.on_accept, self.other)
            network.at(network.delay(), self.arrive, None)
        else:
            self.owner.do(self.lose, Loss.REFUSED)

    def send(self, message):
        if self.closed:
            return
        network = self._network
        network.sent[type(message).__name__] += 1
        if type(message) is not Heartbeat:
            message = network.tamper(message)
            if message is None:
                return
            if network.trace:
                network.say(f"{self.owner.machine} > {self.host}: {message!r:.600}")
            message = pack(message)
            network.digest.update(message)
        self._launch(message)

    def close(self):
        if not self.closed:
            self.closed = True
            del self.owner.links[self]
            self._launch(_END)

    def cut(self):
        """A reset: both ends hear of it, and what was in flight is gone."""
        for end in filter(None, (self, self.other)):
            end._flight.clear()
            end.other = None
            end.owner.later(self._network.delay(), end.lose, Loss.CLOSED)

    def lose(self, loss):
        if not self.closed:
            self.close()
            self.listener.on_loss(self, loss)

    def arrive(self, number):
        other = self.other
        if other is None:
            return
        if not self._network.passes(self.owner.machine, other.owner.machine):
            self._network.stall(self)
            return
        while self._flight and (number is None or self._flight[0][0] <= number):
            other.owner.do(other._receive, self._flight.popleft()[1])

    def _launch(self, payload):
        network = self._network
        if network.now != self._sent_at:
            self._sent_at = network.now
            self._arrival = max(self._arrival, network.now + network.delay())
        number = next(self._numbers)
        self._flight.append((number, payload))
        network.at(self._arrival - network.now, self.arrive, number)

    def _receive(self, payload):
        if payload is _END:
            self.lose(Loss.CLOSED)
        elif not self.closed:
            self.heard = self.owner.now()
            message = payload if type(payload) is Heartbeat else unpack_message(payload)
            self.listener.on_message(self, message)
