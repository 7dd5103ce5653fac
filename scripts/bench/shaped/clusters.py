"""Starts each system on the hosts, and puts them all behind the same verbs.

`share` sends a value that many tasks need. `map` runs a step for each item, `map_large` does so
for large items, and `map_on` runs one on each worker. `run` runs a graph of steps.py.
"""

import functools
import json
import os
import secrets
import shlex
import subprocess
import sys
from pathlib import Path

import steps

HERE = Path(__file__).parent
PYTHON = (sys.executable, "-m")


def _let_workers_import_steps():
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(HERE), os.environ["PYTHONPATH"]]))


class HiveCluster:
    heads = 2

    def __init__(self, lan, flags):
        import hive

        print(f"Hive is {Path(hive.__file__).parent}", file=sys.stderr)
        command, flags = (*PYTHON, "hive"), shlex.split(flags)
        os.environ["HIVE_HOME"] = str(lan.client.disk / "hive")
        os.environ["HIVE_KEY"] = subprocess.check_output([*command, "key"], text=True).strip()
        for host in lan.heads:
            host.start(*command, "overlord", *flags)
        lan.wait_for(lambda: all(host.said("listening on") for host in lan.heads), "the overlords")
        for group in _groups(lan.workers, 6):
            for host in group:
                host.start(*command, "drone", "--slots", 1, *flags)
            lan.wait_for(lambda g=group: all(host.said("working as") for host in g), "the drones")

        def whole():
            status = json.loads(subprocess.check_output([*command, "status", "--json"]))
            names = [drone["overlord"] for drone in status["drones"]]
            counts = [names.count(overlord["name"]) for overlord in status["overlords"]]
            return counts == [len(lan.workers) // 2] * 2

        lan.wait_for(whole, "each overlord to have half of the drones")
        self._client = hive.connect(lan.heads[0].address)
        self._script = str(HERE / "hive_task.py")
        self.share = self._client.share

    def map(self, step, items, *args):
        return list(self._client.map(self._script, items, step.__name__, *args))

    map_large = map

    def map_on(self, workers, step, *args):
        """No task is tied to a drone, but `attend` keeps each drone from taking a second."""
        return self.map(step, workers, *args)

    def run(self, graph, *args):
        return self._client.run(self._script, None, graph.__name__, *args)


class RayCluster:
    heads = 1

    def __init__(self, lan, _flags):
        _let_workers_import_steps()
        os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_TMPDIR=str(lan.client.disk))
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
        # By default Ray asks again for a value that takes over 10 s, and then gets it twice.
        os.environ["RAY_object_manager_pull_timeout_ms"] = "60000"  # noqa: SIM112
        import ray

        [head] = lan.heads
        address = f"{head.address}:6379"

        def start(hosts, cpus, *flags):
            for host in hosts:
                host.start(
                    *(*PYTHON, "ray.scripts.scripts", "start", "--block", *flags),
                    *("--node-ip-address", host.address, "--num-cpus", cpus),
                    *("--resources", json.dumps({host.name: 1})),
                    *("--object-store-memory", 10**9),
                )
            lan.wait_for(lambda: all(host.said("runtime started") for host in hosts), "Ray")

        start([head], 0, "--head", "--include-dashboard=false")
        # A node on the client's host lets values go straight between it and the workers.
        start([lan.client], 0, "--address", address)
        for group in _groups(lan.workers, 2):
            start(group, 1, "--address", address)
        ray.init(address, _node_ip_address=lan.client.address, log_to_driver=False)
        self._remote = functools.cache(ray.remote)
        self.share, self.gather = ray.put, ray.get

    def spawn(self, step, *args):
        return self._remote(step).remote(*args)

    def spawn_parts(self, count, step, *args):
        return self._remote(step).options(num_returns=count).remote(*args)

    def map(self, step, items, *args):
        return self.gather([self.spawn(step, item, *args) for item in items])

    def map_large(self, step, items, *args):
        return self.map(step, map(self.share, items), *args)

    def map_on(self, workers, step, *args):
        placed = (self._remote(step).options(resources={name: 1}) for name in workers)
        return self.gather([task.remote(None, *args) for task in placed])

    def run(self, graph, *args):
        return graph(self, *args)


class DaskCluster:
    heads = 1

    def __init__(self, lan, _flags):
        _let_workers_import_steps()
        os.environ["DASK_TEMPORARY_DIRECTORY"] = str(lan.client.disk)
        from distributed import Client

        [head] = lan.heads
        address = f"tcp://{head.address}:8786"
        head.start(*PYTHON, "dask", "scheduler", "--host", head.address, "--no-dashboard")
        lan.wait_for(lambda: head.said("Scheduler at"), "the scheduler")
        for group in _groups(lan.workers, 6):
            for host in group:
                host.start(
                    *(*PYTHON, "dask", "worker", address, "--host", host.address),
                    *("--name", host.name, "--nthreads", 1, "--no-nanny", "--no-dashboard"),
                )
            lan.wait_for(lambda g=group: all(host.said("Registered to") for host in g), "Dask")
        self._client = Client(address, direct_to_workers=True)
        self.gather = self._client.gather

    def share(self, value):
        """With `broadcast=True` every row is slower, since no task starts until all have it."""
        return self._client.scatter(value, workers=["w1"], hash=False)

    def spawn(self, step, *args, **options):
        return self._client.submit(step, *args, pure=False, **options)

    def spawn_parts(self, count, step, *args):
        whole = self.spawn(step, *args)
        return [self.spawn(steps.pick, whole, index) for index in range(count)]

    def map(self, step, items, *args):
        return self.gather([self.spawn(step, item, *args) for item in items])

    def map_large(self, step, items, *args):
        return self.map(step, self._client.scatter(items, hash=False), *args)

    def map_on(self, workers, step, *args):
        return self.gather([self.spawn(step, None, *args, workers=[name]) for name in workers])

    def run(self, graph, *args):
        return graph(self, *args)


def _groups(hosts, size):
    """Many nodes that start at once would starve each other."""
    return [hosts[start : start + size] for start in range(0, len(hosts), size)]


CLUSTERS = {"hive": HiveCluster, "ray": RayCluster, "dask": DaskCluster}
