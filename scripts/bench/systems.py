"""The systems under comparison, each with two worker slots and behind the same verbs."""

import os
import subprocess
import time
from contextlib import contextmanager, nullcontext
from functools import partial

SLOTS = 2


def echo(item):
    return item


def spin(item, seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return item


def size(data):
    return len(data)


def output(command, text=""):
    return subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout


class Hive:
    def __init__(self, client, address=None):
        from nodes import TASKS

        self._client, self._address = client, address
        self._scripts = {f: str(TASKS / f"{f.__name__}.py") for f in (echo, spin, size)}
        self._fib = str(TASKS / "fib.py")

    def map(self, function, items, *args, **options):
        return list(self._client.map(self._scripts[function], items, *args, **options))

    def submit_each(self, function, items):
        futures = [self._client.submit(self._scripts[function], item) for item in items]
        return [future.result() for future in futures]

    def call(self, function, item):
        return self._client.run(self._scripts[function], item)

    def fib(self, n):
        return self._client.run(self._fib, n)

    def command(self, verb, *words):
        from nodes import HIVE

        return output([*HIVE, verb, "--connect", self._address, *words])

    def runs_commands(self):
        return "--shell" in self.command("map", "--help")

    def echo_each(self, count):
        return self.command("map", "--range", str(count), "/bin/echo")


class Launcher:
    """A program that runs a command for each line of its input."""

    def __init__(self, *words):
        self._words = words

    def runs_commands(self):
        return True

    def echo_each(self, count):
        return output([*self._words, "/bin/echo"], "".join(f"{n}\n" for n in range(count)))


class Ray:
    def __init__(self, ray):
        self._ray = ray
        self._remote = {function: ray.remote(function) for function in (echo, spin, size)}

        @ray.remote
        def fib(n):
            return n if n < 2 else sum(ray.get([fib.remote(n - 1), fib.remote(n - 2)]))

        self._fib = fib

    def map(self, function, items, *args):
        return self._ray.get([self._remote[function].remote(item, *args) for item in items])

    submit_each = map

    def call(self, function, item):
        return self._ray.get(self._remote[function].remote(item))

    def fib(self, n):
        return self._ray.get(self._fib.remote(n))


def dask_fib(n):
    from distributed import worker_client

    if n < 2:
        return n
    with worker_client() as client:
        return sum(client.gather([client.submit(dask_fib, m, pure=False) for m in (n - 1, n - 2)]))


class Dask:
    def __init__(self, client):
        self._client = client

    def map(self, function, items, *args):
        constants = [[arg] * len(items) for arg in args]
        return self._client.gather(self._client.map(function, items, *constants, pure=False))

    def submit_each(self, function, items):
        return self._client.gather([self._client.submit(function, i, pure=False) for i in items])

    def call(self, function, item):
        return self._client.submit(function, item, pure=False).result()

    def fib(self, n):
        return self.call(dask_fib, n)


class Pool:
    def __init__(self, pool):
        self._pool = pool

    def map(self, function, items, *args):
        return list(self._pool.map(function, items, *([arg] * len(items) for arg in args)))

    def submit_each(self, function, items):
        return [future.result() for future in [self._pool.submit(function, i) for i in items]]

    def call(self, function, item):
        return self._pool.submit(function, item).result()


@contextmanager
def open_hive(overlords=1, drones=1):
    from nodes import running_hive

    import hive

    with (
        running_hive(overlords, drones, SLOTS // drones) as (address, _, _),
        hive.connect(address) as client,
    ):
        yield Hive(client, address)


@contextmanager
def open_embedded_hive():
    import hive

    with hive.local(slots=SLOTS) as client:
        yield Hive(client)


@contextmanager
def open_ray():
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    import ray

    ray.init(
        num_cpus=SLOTS, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False
    )
    try:
        yield Ray(ray)
    finally:
        ray.shutdown()


@contextmanager
def open_dask():
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=SLOTS, **settings) as cluster, Client(cluster) as client:
        yield Dask(client)


@contextmanager
def open_pool():
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor(SLOTS) as pool:
        yield Pool(pool)


OPENERS = {
    "Hive": open_hive,
    "Hive ring": partial(open_hive, overlords=3, drones=2),
    "Hive embedded": open_embedded_hive,
    "Ray": open_ray,
    "Dask": open_dask,
    "ProcessPool": open_pool,
    "GNU parallel": lambda: nullcontext(Launcher("parallel", f"-j{SLOTS}", "--keep-order")),
    "xargs": lambda: nullcontext(Launcher("xargs", f"-P{SLOTS}", "-n1")),
}
