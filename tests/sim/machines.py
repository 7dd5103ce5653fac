"""A simulated hive: the cores that ship, on simulated machines."""

import pickle
from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import SimpleNamespace

from hive.client.core import client as client_core
from hive.client.core import invariants as client_invariants
from hive.client.core.channel import Accepted
from hive.client.core.outcomes import OutcomeTracker
from hive.drone.core import drone as drone_core
from hive.drone.core import invariants as drone_invariants
from hive.overlord.core import invariants as overlord_invariants
from hive.overlord.core.context import OverlordConfig
from hive.overlord.core.overlord import Overlord
from hive.wire.codec import pack
from hive.wire.messages import Forget, Refusal, Replicate, Watching
from hive.wire.records import Item, Items, Results, Seal
from hive.wire.tasks import Address, Offer, Spec, TaskOptions
from tests.sim.network import Host, Network
from tests.sim.programs import Program, blob_name
from tests.sim.runners import SimRunners
from tests.sim.storage import Disk, SimBlobs, SimJournal


@dataclass(eq=False)
class Node:
    host: Host
    core: object


class Caller:
    """Reads one job through a client of its own, as `hive run` or `hive result` would."""

    def __init__(self, hive, job):
        self.job = job
        self.node = hive.start_client()
        self.tracker = OutcomeTracker()
        self.outcomes = {}
        self.times = []
        self.printed = b""
        self.notices = []
        self.accepted = False
        self.ended = None
        """The Refusal or Forget that ended it."""
        self.on_accepted = lambda: None
        self.channel = None

    @property
    def finished(self):
        return self.tracker.finished or self.ended is not None

    def attach(self):
        self.channel = self.node.core.attach(self.job, self.on_event)
        return self

    def on_event(self, event):
        if isinstance(event, Watching):
            self._take(self.tracker.on_watching(event))
        elif isinstance(event, Replicate):
            results = (record for record in event.records if isinstance(record.head, Results))
            self._take(self.tracker.on_results(record, record.head) for record in results)
            self.channel.credit(sum(record.weight for record in event.records))
        elif isinstance(event, Accepted):
            self.accepted = not self.channel.expects_items
            self.on_accepted()
        elif isinstance(event, Forget) or (isinstance(event, Refusal) and event.final):
            self.ended = event

    def _take(self, pieces):
        for news in pieces:
            self.printed += b"".join(output.data for output in news.report.output)
            self.notices += [notice.text for notice in news.report.notices]
            for outcome in news.outcomes:
                index = int.from_bytes(outcome.id)
                assert index not in self.outcomes, f"two outcomes for task {index} of {self.job}"
                failure = outcome.failure
                self.outcomes[index] = failure.type if failure else pickle.loads(outcome.value)
                self.times.append(self.node.host.network.now)


class SimHive:
    def __init__(self, seed, dead_after=3.0, replicas=2, latency=0.002, broadcasts=True):
        self.network = Network(seed, latency)
        self.random = self.network.random
        self.dead_after = dead_after
        self.replicas = replicas
        self.broadcasts = broadcasts
        self.overlords = {}
        self.drones = {}
        self.clients = []
        self.disks = {}
        self.programs = {}
        self.starts = Counter()
        self.on_start = lambda job, task: None
        self._numbers = count(1)

    def run(self, seconds, until=None):
        return self.network.run(seconds, until)

    def living(self, nodes):
        return [node for node in nodes.values() if node.host.alive]

    def seeds(self):
        return () if self.broadcasts else tuple(Address(machine, 7420) for machine in self.disks)

    def start_overlord(self, machine=None, keep=1e9):
        machine = machine or f"o{next(self._numbers)}"
        disk = self.disks.setdefault(machine, Disk())
        port = self.random.randrange(7420, 7423) if self.broadcasts else 7420
        host = Host(self.network, machine, port, self.broadcasts)
        name = f"{self.random.randbytes(2).hex()}-{machine}.{next(self._numbers)}"
        config = OverlordConfig(name, port, self.seeds(), self.dead_after, self.replicas, keep)
        listener = SimpleNamespace(on_drain=lambda: core.retire(), on_retired=host.end)
        core = Overlord(config, host, SimJournal(host, disk), SimBlobs(host, disk.blobs), listener)
        host.check = partial(overlord_invariants.check, core)
        host.on_accept, host.answer = core.on_accept, lambda: Address("", port)
        host.blobs.upstream = core.ring.addresses
        core.start(disk.recovered(), disk.forgotten)
        if disk.full:
            core.on_disk_trouble("the disk is full")
        self.overlords[machine] = Node(host, core)
        return self.overlords[machine]

    def start_drone(self, slots=1, has=(), pythons=("3.11.0",)):
        machine = f"d{next(self._numbers)}"
        host = Host(self.network, machine, 9000, self.broadcasts)

        def on_start(job, task):
            self.network.say(f"{machine} starts {job} {task.hex()}")
            self.starts[job, task] += 1
            self.on_start(job, task)

        def on_poison():
            host.end()
            self.network.at(0.5, self.start_drone, slots, has)

        runners = SimRunners(host, self.programs, on_start, on_poison)
        offer = Offer(slots, has, pythons)
        config = drone_core.DroneConfig(machine, offer, 9000, self.seeds(), self.dead_after)
        core = drone_core.Drone(config, host, SimBlobs(host, set()), runners, host.end)
        host.check = partial(drone_invariants.check, core)
        runners.listener = core.attempts
        host.on_accept = core.direct.on_accept
        host.answer = lambda: core.uplink.address if core.uplink.overlord else None
        core.start()
        self.drones[machine] = Node(host, core)
        return self.drones[machine]

    def start_client(self):
        host = Host(self.network, f"c{next(self._numbers)}", 0, self.broadcasts)
        config = client_core.ClientConfig(host.machine, self.seeds(), self.dead_after)
        core = client_core.ClientCore(config, host, SimBlobs(host, set()), lambda loss: None)
        host.check = partial(client_invariants.check, core)
        core.start()
        self.clients.append(Node(host, core))
        return self.clients[-1]

    def grow(self, overlords, drones, slots=1):
        for _ in range(overlords):
            self.start_overlord()
        for _ in range(drones):
            self.start_drone(slots)
        assert self.run(60, lambda: self.is_one_ring() and self.is_level()), "no hive formed"
        self.run(1.0)
        return self

    def submit(self, total, program=None, chunk=None, pause=0.0, options=None, **spec):
        """With `chunk`, items are sent that many at a time, `pause` apart; otherwise as a range."""
        job = self.random.randbytes(6).hex()
        self.programs[job] = program or Program()
        caller = Caller(self, job)
        host, bundle = caller.node.host, blob_name(job.encode())
        host.blobs.held.add(bundle)
        spec = Spec(
            "map", job, bundle, options=options or TaskOptions(), **{"script": "a.py"} | spec
        )
        channel = caller.channel = caller.node.core.open(job, spec, caller.on_event)
        channel.watch()

        def send(start):
            stop = min(total, start + (chunk or total))
            if start == total:
                return channel.write(Seal(total))
            if chunk:
                items = tuple(Item(pickle.dumps((n,))) for n in range(start, stop))
                channel.write(Items(start, stop), pack(items))
            else:
                channel.write(Items(start, stop, start))
            host.later(pause, send, stop)

        send(0)
        return caller

    def read(self, job):
        caller = Caller(self, job).attach()
        caller.channel.watch()
        return caller

    def home_of(self, job):
        return next(n for n in self.living(self.overlords) if job in n.core.ownership.homes)

    def is_one_ring(self):
        rings = [node.core.ring for node in self.living(self.overlords)]
        names = sorted(ring.name for ring in rings)
        return all(
            len(ring.peers) == len(names) - 1
            and ring.successor == names[(names.index(ring.name) + 1) % len(names)]
            and ring.predecessor == names[names.index(ring.name) - 1]
            for ring in rings
        )

    def is_level(self):
        counts = [len(node.core.lender.drones) for node in self.living(self.overlords)]
        return sum(counts) == len(self.living(self.drones)) and max(counts) - min(counts) <= 1
