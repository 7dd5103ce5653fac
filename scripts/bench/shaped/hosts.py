"""Hosts on one switch, each a set of Linux namespaces, with links of a limited rate.

This process is the host "client". It must be in new network, mount, UTS and PID namespaces, as
network.py arranges, so there is nothing here to clean up.
"""

import os
import subprocess
import time
from pathlib import Path

import psutil

_KINDS = ("--net", "--mount", "--uts")


class Namespaces:
    """Those of one process."""

    def __init__(self, pid):
        self.pid = pid
        self.enter = ["nsenter", f"--target={pid}", *_KINDS, f"--wd={Path.cwd()}"]

    def shell(self, *commands):
        subprocess.run([*self.enter, "sh", "-ec", "\n".join(commands)], check=True)


def _new_namespaces():
    command = ["unshare", *_KINDS, "sh", "-c", "echo; exec sleep infinity"]
    holder = subprocess.Popen(command, stdout=subprocess.PIPE)
    if not holder.stdout.readline():
        raise PermissionError("cannot make namespaces")
    return Namespaces(holder.pid)


class ShapedHost:
    """A machine with one link. At `disk` it has a folder that no other host can see."""

    def __init__(self, name, number, inside, switch):
        self.name, self.address = name, f"10.77.0.{number}"
        self.disk = Path.cwd() / "disk"
        self._inside, self._switch, self._port = inside, switch, f"port{number}"
        self._log = Path.cwd() / "logs" / f"{name}.log"
        self.processes = []
        (self.disk / name).mkdir(parents=True)
        switch.shell(
            f"ip link add {self._port} type veth peer name eth0 netns {inside.pid}",
            f"ip link set {self._port} master bridge0 up",
        )
        inside.shell(
            f"ip addr add {self.address}/24 dev eth0",
            "ip link set eth0 up",
            "ip link set lo up",
            f"mount --bind disk/{name} disk",
            "mount -t tmpfs tmpfs /dev/shm",
            f"echo {name} > /proc/sys/kernel/hostname",
        )

    def limit(self, mbit):
        # The burst holds a whole 64 KB segment, which Linux would otherwise spend CPU to split.
        rule = f"root tbf rate {round(mbit * 1000)}kbit burst 96kb latency 50ms"
        self._inside.shell(f"tc qdisc replace dev eth0 {rule}")
        self._switch.shell(f"tc qdisc replace dev {self._port} {rule}")

    def traffic(self):
        """The bytes sent and received so far."""
        counters = Path(f"/proc/{self._inside.pid}/net/dev").read_text().partition("eth0:")[2]
        return int(counters.split()[8]), int(counters.split()[0])

    def start(self, *command):
        with self._log.open("a") as log:
            words = [*self._inside.enter, *map(str, command)]
            self.processes.append(subprocess.Popen(words, stdout=log, stderr=log))

    def said(self, text):
        return text in self._log.read_text(errors="replace")


class ShapedLan:
    """A client, some heads (overlords, or a scheduler) and some workers."""

    def __init__(self, heads, workers, mbit):
        if os.getppid() != 1 or any(link.isup for link in psutil.net_if_stats().values()):
            raise RuntimeError("this must have namespaces of its own: run network.py")
        self.mbit = mbit
        switch = _new_namespaces()
        switch.shell("ip link add bridge0 up type bridge")
        names = [f"head{n + 1}" for n in range(heads)] + [f"w{n + 1}" for n in range(workers)]
        others = [
            ShapedHost(name, number, _new_namespaces(), switch)
            for number, name in enumerate(names, 2)
        ]
        self.heads, self.workers = others[:heads], others[heads:]
        # The client comes last, since its own folder hides those of the others.
        self.client = ShapedHost("client", 1, Namespaces(os.getpid()), switch)
        self.hosts = [self.client, *others]
        for host in self.hosts:
            host.limit(mbit)

    def traffic(self):
        return {host.name: host.traffic() for host in self.hosts}

    def wait_for(self, condition, what, seconds=300):
        deadline = time.monotonic() + seconds
        while not condition():
            for host in self.hosts:
                if any(process.poll() is not None for process in host.processes):
                    raise RuntimeError(f"a process on {host.name} has ended")
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited in vain for {what}")
            time.sleep(0.05)

    def wait_until_quiet(self):
        """Until every link is under a twentieth of its rate, as copies may follow an answer."""

        def quiet(seconds=0.4):
            before = self.traffic()
            time.sleep(seconds)
            most = max(sent - before[name][0] for name, (sent, _) in self.traffic().items())
            return most < self.mbit * 1e6 / 8 * seconds / 20

        self.wait_for(quiet, "the links to fall quiet")
