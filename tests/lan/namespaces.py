"""A LAN made of Linux namespaces. The bridges have one too, so no packet leaves it.

A namespace has no name. It is held open by a `cat` that reads from the test, so it cannot outlive
even a test that is killed.
"""

import json
import subprocess
import sys
from itertools import count
from pathlib import Path

from hive.net.key import Key
from tests.cluster import wait_for

TOOLS = ("ip", "nft", "nsenter", "ss", "tc", "unshare")
_KINDS = ("--net", "--mount", "--uts")


class Namespace:
    def __init__(self):
        self._holder = subprocess.Popen(
            ["unshare", *_KINDS, "sh", "-c", "ip link set lo up && echo ready && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.pid = self._holder.pid
        if self._holder.stdout.readline() != b"ready\n":
            self.close()
            raise PermissionError("cannot make a network namespace")
        self.enter = ["nsenter", f"--target={self.pid}", *_KINDS]

    def call(self, *command, input=None):
        subprocess.run([*self.enter, *map(str, command)], input=input, text=True, check=True)

    def ip(self, *commands):
        self.call("ip", "-batch", "-", input="".join(f"{command}\n" for command in commands))

    def close(self):
        self._holder.communicate()


class Host(Namespace):
    """A machine with its own name and HIVE_HOME, on which Hive has its default settings."""

    def __init__(self, cluster, name):
        super().__init__()
        self.addresses = []
        self.home = cluster.folder.with_name(f"{cluster.folder.name}-{name}")
        self.home.mkdir()
        self._cluster = cluster
        self.call("sh", "-c", f"echo {name} > /proc/sys/kernel/hostname")
        # The test's confinement is lifted only after `nsenter` has succeeded.
        unconfined = ("-u", "HIVE_BIND", "-u", "HIVE_DISCOVERY_PORT", f"HIVE_HOME={self.home}")
        self.prefix = [*self.enter, "env", f"--chdir={cluster.folder}", *unconfined]

    @property
    def address(self):
        return self.addresses[0]

    def store_key(self, key):
        (self.home / "key").write_text(key.text)

    def hide(self, folder):
        self.call("mount", "-t", "tmpfs", "tmpfs", folder)

    def move_to(self, address):
        self.ip(f"addr del {self.address}/24 dev eth0", f"addr add {address}/24 dev eth0")
        self.addresses[0] = address

    def firewall(self, *rules):
        """Replaces the rules for incoming packets."""
        chain = "\n".join(("type filter hook input priority 0", *rules))
        table = f"flush ruleset\ntable inet test {{\nchain input {{\n{chain}\n}}\n}}\n"
        self.call("nft", "-f", "-", input=table)

    def block(self, *hosts):
        self.firewall(*(f"ip saddr {host.address} drop" for host in hosts))

    def limit(self, mbit):
        """Limits the rate at which it sends."""
        rule = f"root tbf rate {mbit}mbit burst 96kb latency 50ms"
        self.call("tc", "qdisc", "replace", "dev", "eth0", *rule.split())

    @property
    def received(self):
        return self._counters()[0]

    @property
    def sent(self):
        return self._counters()[8]

    def _counters(self):
        table = Path(f"/proc/{self.pid}/net/dev").read_text()
        return [int(word) for word in table.partition("eth0:")[2].splitlines()[0].split()]

    def connections_to(self, host):
        command = [*self.enter, "ss", "-Htn", "state", "established", "dst", host.address]
        return {tuple(line.split()[2:]) for line in subprocess.check_output(command).splitlines()}

    def overlord(self, *args):
        return self._cluster.start("overlord", *args, prefix=self.prefix)

    def drone(self, *args):
        return self._cluster.drone(*args, prefix=self.prefix)

    def run(self, *args):
        return self._cluster.run(*args, prefix=self.prefix)

    def python(self, *args):
        return self._cluster.start_program([*self.prefix, sys.executable, *args], "python")

    def watch(self, *args):
        """Call it once an overlord is listening."""
        return Watch(self._cluster.start("status", "--json", "--watch", *args, prefix=self.prefix))


class Watch:
    def __init__(self, process):
        self._process = process

    def wait_for(self, condition, what):
        seen = self._process.stdout.count("\n")

        def met():
            assert self._process.popen.poll() is None, self._process.stderr
            fresh = self._process.stdout.split("\n")[seen:-1]
            return fresh and condition(status := json.loads(fresh[-1])) and status

        return wait_for(met, what)

    def wait_for_hive(self, overlords, drones):
        ring, workers = sorted(node.name for node in overlords), sorted(d.name for d in drones)
        order = list(zip(ring, ring[1:] + ring[:1], strict=True))

        def whole(status):
            return (
                sorted((o["name"], o["successor"]) for o in status["overlords"]) == order
                and sorted(drone["name"] for drone in status["drones"]) == workers
            )

        return self.wait_for(whole, f"a ring of {ring} with {workers}")


class Lan:
    """Subnet N is 10.77.N.0/24, on a bridge of its own. Nothing routes between subnets."""

    def __init__(self, cluster):
        self.key = Key.generate()
        self._cluster = cluster
        self._switch = Namespace()
        self._hosts = []
        self._bridges = set()
        self._ports = count(1)

    def host(self, name, subnets=(1,)):
        host = Host(self._cluster, name)
        self._hosts.append(host)
        host.store_key(self.key)
        for subnet in subnets:
            self._plug(host, subnet)
        return host

    def close(self):
        for namespace in (*self._hosts, self._switch):
            namespace.close()

    def _plug(self, host, subnet):
        if subnet not in self._bridges:
            self._bridges.add(subnet)
            self._switch.ip(f"link add br{subnet} up type bridge")
        port, device = next(self._ports), f"eth{len(host.addresses)}"
        self._switch.ip(
            f"link add port{port} type veth peer name {device} netns {host.pid}",
            f"link set port{port} master br{subnet} up",
        )
        host.addresses.append(f"10.77.{subnet}.{port}")
        host.ip(f"addr add {host.addresses[-1]}/24 dev {device}", f"link set {device} up")
