"""What can befall a simulated hive. Each method does one thing, picking its victims by the seed."""

from math import inf

from tests.sim.storage import Disk


class Faults:
    def __init__(self, hive, checker, longest):
        """A fault lasts for up to one of the `longest` times."""
        self._longest = longest
        self._hive = hive
        self._network = hive.network
        self._random = hive.random
        self._checker = checker
        self._small = []

    def heal(self):
        for disk in self._small:
            disk.capacity = inf
        self._network.bandwidth = max(self._network.bandwidth, 1e8)
        self._mend(set(self._network.blocked))
        self._network.latency = min(self._network.latency, 0.002)
        for host in list(self._network.hosts.values()):
            host.thaw()
        for machine in self._hive.overlords:
            self._restart(machine)
            self._make_room(machine)

    def restart_sole_holders(self):
        """One that was drained while it could reach no other has left with its jobs on its disk."""
        hive = self._hive
        for machine, disk in hive.disks.items():
            alone = (job for job in disk.jobs if not hive.holders_of(job))
            if self._checker.is_storm and any(map(self._is_wanted, alone)):
                self._restart(machine)

    def _is_wanted(self, job):
        checker = self._checker
        return job not in checker.expired and not checker.is_marked_forgotten(job)

    # No fault at all

    def add_overlord(self):
        if len(self._hive.overlords) < 6 and self._hive.broadcasts:
            self._hive.start_overlord()

    def add_drone(self):
        self._hive.start_drone(self._random.randint(1, 3), (("gpu", 1),))

    def drain_drone(self):
        if node := self._pick(self._hive.drones):
            node.host.do(node.core.drain)
            self.add_drone()

    def drain_overlord(self):
        staying = [n for n in self._hive.living(self._hive.overlords) if not n.core.context.leaving]
        if len(staying) > 1:
            node = self._random.choice(staying)
            node.host.do(node.core.leave)

    def firewall_drones(self):
        for node in self._hive.living(self._hive.drones):
            node.host.blobs.firewalled |= self._random.random() < 0.7

    def jump_clock(self):
        if node := self._pick(self._hive.overlords):
            node.host.wall_offset += self._random.uniform(-1e8, 1e8)

    # Faults

    def kill_drone(self):
        if node := self._pick(self._hive.drones):
            self._checker.killed.add(node.host.machine)
            node.host.end(power_cut=self._random.random() < 0.3)
            self._after(self.add_drone)

    def terminate_drone(self):
        if node := self._pick(self._hive.drones):
            node.host.do(node.core.leave)
            self._after(self.add_drone)

    def kill_overlord(self):
        if node := self._pick(self._hive.overlords):
            node.host.end(power_cut=self._random.random() < 0.3)
            self._after(self._restart, node.host.machine)

    def kill_everything(self):
        for _ in range(len(self._hive.overlords)):
            self.kill_overlord()
        for node in self._hive.living(self._hive.drones):
            node.host.end()
            self._after(self.add_drone)

    def lose_disk(self):
        if node := self._pick(self._hive.overlords):
            node.host.end()
            machine = node.host.machine
            lost, self._hive.disks[machine] = self._hive.disks[machine], Disk()
            self._checker.on_wipe(lost)
            self._after(self._restart, machine)

    def fill_disk(self):
        if node := self._pick(self._hive.overlords):
            self._hive.disks[node.host.machine].full = True
            node.host.do(node.core.on_disk_trouble, "the disk is full")
            self._after(self._make_room, node.host.machine)

    def shrink_disk(self):
        """Small blobs still fit, so its node does not count it as full."""
        if node := self._pick(self._random.choice((self._hive.overlords, self._hive.drones))):
            disk = node.host.blobs.disk
            if disk.capacity == inf:
                disk.capacity = disk.used + self._random.choice((0, 300_000, 3_000_000))
                self._small.append(disk)
                self._after(setattr, disk, "capacity", inf)

    def add_broken_drone(self):
        how = self._random.choice(("start", "import", "disk"))
        node = self._hive.start_drone(self._random.randint(1, 3), (("gpu", 1),), broken=how)
        if how == "disk":
            node.host.blobs.disk.capacity = self._random.choice((0, 2_500_000))

    def damage_files(self):
        """On one machine."""
        if hosts := list(self._network.hosts.values()):
            disk = self._random.choice(hosts).blobs.disk
            share = self._random.choice((0.2, 1.0))
            for digest in sorted(disk.sound):
                if self._random.random() < share and self._checker.may_damage(disk, digest):
                    disk.damage(digest)

    def lose_results(self):
        """On every machine, so that they can only be made again."""
        disks = [host.blobs.disk for host in self._network.hosts.values() if host.port]
        made = sorted(set().union(*(disk.sound for disk in disks)) - self._checker.inputs())
        for digest in self._random.sample(made, min(len(made), 3)):
            for disk in disks:
                if self._checker.may_damage(disk, digest):
                    disk.damage(digest)

    def freeze(self):
        if hosts := list(self._network.hosts.values()):
            host = self._random.choice(hosts)
            host.freeze()
            self._after(host.thaw)

    def cut_link(self):
        links = [link for host in self._network.hosts.values() for link in host.links]
        for link in self._random.sample(links, min(len(links), self._random.randint(1, 4))):
            link.cut()

    def partition(self):
        machines = sorted({*self._network.hosts, *self._hive.disks})
        side = {machine for machine in machines if self._random.random() < 0.4}
        pairs = {(a, b) for a in side for b in machines if b not in side}
        if self._random.random() < 0.7:
            pairs |= {(b, a) for a, b in pairs}
        self._block(pairs)

    def cut_between_overlords(self):
        if len(self._hive.disks) > 1:
            a, b = self._random.sample(sorted(self._hive.disks), 2)
            self._block({(a, b), (b, a)})

    def slow_down(self):
        self._network.latency = self._random.choice((0.002, 0.05, 0.4))
        self._network.bandwidth = self._random.choice((1e9, 1e7, 1e6))

    def _pick(self, nodes):
        living = self._hive.living(nodes)
        return self._random.choice(living) if living else None

    def _after(self, action, *args):
        longest = self._random.choice(self._longest)
        self._network.at(self._random.uniform(0, longest), action, *args)

    def _restart(self, machine):
        if not self._hive.overlords[machine].host.alive:
            self._hive.start_overlord(machine)

    def _make_room(self, machine):
        node, disk = self._hive.overlords[machine], self._hive.disks[machine]
        if disk.full:
            disk.full = False
            node.host.do(node.core.on_disk_trouble, None)

    def _block(self, pairs):
        self._network.blocked |= pairs
        self._after(self._mend, pairs)

    def _mend(self, pairs):
        self._network.blocked -= pairs
        self._network.release()


CALM = (
    "add_overlord",
    "add_drone",
    "drain_drone",
    "drain_overlord",
    "jump_clock",
    "firewall_drones",
)
DRONES = ("kill_drone", "kill_drone", "terminate_drone", "terminate_drone", "firewall_drones")
BROKEN = ("add_broken_drone", "add_drone")
DAMAGE = ("damage_files", "lose_results")
STORM = (
    *CALM,
    *("kill_drone", "terminate_drone"),
    *("kill_overlord", "freeze", "cut_link", "partition") * 2,
    "kill_everything",
    "lose_disk",
    "fill_disk",
    "cut_between_overlords",
    "slow_down",
    "shrink_disk",
    "add_broken_drone",
    *DAMAGE,
)
