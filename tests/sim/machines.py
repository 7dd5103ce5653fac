"""A simulated hive: the cores that ship, on simulated machines."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import SimpleNamespace

from hive.client.core import client as client_core
from hive.client.core import invariants as client_invariants
from hive.drone.core import drone as drone_core
from hive.drone.core import invariants as drone_invariants
from hive.overlord.core import invariants as overlord_invariants
from hive.overlord.core.context import OverlordConfig
from hive.overlord.core.overlord import Overlord
from hive.wire.tasks import Address, Offer, Spec, TaskOptions
from tests.sim.blobs import BlobDisk, SimBlobs, blob_name
from tests.sim.callers import Caller
from tests.sim.memory import SimMemory
from tests.sim.network import Host, Network
from tests.sim.programs import Program
from tests.sim.runners import SimRunners
from tests.sim.storage import Disk, SimJournal


@dataclass(eq=False)
class Node:
    host: Host
    core: object


class SimHive:
    def __init__(self, seed, dead_after=3.0, replicas=2, latency=0.002, broadcasts=True):
        self.network = Network(seed, latency)
        self.random = self.network.random
        self.dead_after = dead_after
        self.replicas = replicas
        self.broadcasts = broadcasts
        self.overlords = {}
        self.drones = {}
        self.next_memory = tuple
        """Gives the arguments of the next drone's SimMemory."""
        self.clients = []
        self.disks = {}
        self.programs = {}
        self.starts = Counter()
        self.on_start = lambda job, task: None
        self.on_restore = lambda job, task, step: None
        self.on_evicted = lambda machine, job, task, step: None
        self.on_drop = lambda disk, job, records: None
        self.keep = 1e9
        self.value_bytes = 10**9
        self._numbers = count(1)

    def run(self, seconds, until=None):
        return self.network.run(seconds, until)

    def living(self, nodes):
        return [node for node in nodes.values() if node.host.alive]

    def seeds(self):
        return () if self.broadcasts else tuple(Address(machine, 7420) for machine in self.disks)

    def start_overlord(self, machine=None, keep=None):
        machine = machine or f"o{next(self._numbers)}"
        disk = self.disks.setdefault(machine, Disk())
        port = self.random.randrange(7420, 7423) if self.broadcasts else 7420
        host = Host(self.network, machine, port, self.broadcasts)
        name = f"{self.random.randbytes(2).hex()}-{machine}.{next(self._numbers)}"
        config = OverlordConfig(
            name, port, self.seeds(), self.dead_after, self.replicas, keep or self.keep
        )
        listener = SimpleNamespace(on_drain=lambda: core.leave(), on_left=host.end)
        core = Overlord(
            config,
            host,
            SimJournal(host, disk, lambda *args: self.on_drop(*args)),
            SimBlobs(host, disk.blobs),
            listener,
        )
        host.check = partial(overlord_invariants.check, core)
        host.on_accept, host.answer = core.on_accept, lambda: Address("", port)
        host.blobs.upstream = core.ring.addresses
        host.blobs.on_damage = core.on_damage
        core.start(disk.recovered(), disk.forgotten)
        if disk.full:
            core.on_disk_trouble("the disk is full")
        self.overlords[machine] = Node(host, core)
        return self.overlords[machine]

    def start_drone(self, slots=1, has=(), pythons=("3.11.0",), broken=None, memory=None):
        machine = f"d{next(self._numbers)}"
        host = Host(self.network, machine, 9000, self.broadcasts)

        def on_start(job, task):
            self.network.say(f"{machine} starts {job} {task.hex()}")
            self.starts[job, task] += 1
            self.on_start(job, task)
            return self.starts[job, task]

        def kill_drone():
            host.end()
            self.network.at(0.5, self.start_drone, slots, has)

        runners = SimRunners(host, self.programs, on_start, kill_drone)
        runners.broken = broken
        runners.on_restore = lambda *args: self.on_restore(*args)
        runners.on_evicted = lambda *args: self.on_evicted(machine, *args)
        runners.memory = host.memory = SimMemory(runners, *(memory or self.next_memory()))
        offer = Offer(slots, has, pythons, runners.memory.offered)
        config = drone_core.DroneConfig(
            machine, offer, 9000, self.seeds(), self.dead_after, value_bytes=self.value_bytes
        )
        disk = BlobDisk()

        def on_unneeded(digests):
            # A runner may have written the same blob again, and not have reported it yet.
            written = (runner.written for runner in runners.alive.values())
            disk.delete(set(digests).difference(core.blobs_in_use(), *written))

        core = drone_core.Drone(config, host, SimBlobs(host, disk), runners, host.end, on_unneeded)
        runners.fetch_for_parent = core.intake.fetch_for_parent
        host.check = partial(drone_invariants.check, core)
        runners.listener = core.attempts
        runners.is_paused = lambda: core.context.paused
        runners.check_slots = partial(_check_slots, core, runners, slots)
        host.on_accept = core.direct.on_accept
        host.answer = lambda: core.uplink.address if core.uplink.overlord else None
        core.start()
        self.drones[machine] = Node(host, core)
        return self.drones[machine]

    def start_client(self):
        host = Host(self.network, f"c{next(self._numbers)}", 0, self.broadcasts)
        config = client_core.ClientConfig(host.machine, self.seeds(), self.dead_after)
        core = client_core.ClientCore(config, host, SimBlobs(host, BlobDisk()), lambda loss: None)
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
        program = self.programs[job] = program or Program()
        spec = {"kind": "map", "script": "a.py", "options": options or TaskOptions()} | spec
        caller = Caller(self, job)
        spec = Spec(title=job, bundle=blob_name(job.encode()), **spec)
        caller.submit(spec, total, chunk, pause, large_items=program.blobs)
        return caller

    def read(self, job):
        caller = Caller(self, job).attach()
        caller.channel.watch()
        return caller

    def home_of(self, job):
        return next(n for n in self.living(self.overlords) if job in n.core.ownership.homes)

    def holders_of(self, job):
        return [n for n in self.living(self.overlords) if job in self.disks[n.host.machine].jobs]

    def cut_off(self, node):
        """From every machine that there is now."""
        for other in self.network.hosts:
            self.network.blocked |= {(node.host.machine, other), (other, node.host.machine)}

    def reconnect(self):
        self.network.blocked.clear()
        self.network.release()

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


def _check_slots(core, runners, slots):
    """By what the processes do, whatever the core believes. It says only which it has let off."""
    excused = {number for number, each in core.context.runners.all.items() if each.beyond_slots}
    computing = {number for number, each in runners.alive.items() if each.computing}
    assert len(computing - excused) <= slots, "more tasks compute than the drone has slots"
