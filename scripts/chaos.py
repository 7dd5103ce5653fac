"""Kills, freezes and restarts the nodes of a private hive under load, and checks every result.

    python scripts/chaos.py [--minutes 10] [--seed N]

The hive has its own key and folders, and stays on loopback. One fault strikes at a time, once
the hive has recovered from the last. The exit code is 1 if any result is wrong or missing.

Times are counted from the fault, at the client:
  flow again   the end of the last pause of over 0.2 s between results, while the node is away
  caught up    the last result of the tasks that were unfinished when it struck
"""

import argparse
import os
import random
import re
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import hive
from hive import settings
from hive.client.session.session import Session
from hive.net.key import Key

HANG_SECONDS = 120.0
WATCH_SECONDS = 2.0
"""How long the flow of results is watched after it has resumed."""
PAUSE_SECONDS = 0.2
IN_FLIGHT = 64
BRANCH_EVERY = 50
OVERLORDS, DRONES = 3, 4
FAULTS = {
    "SIGKILL an overlord": ("overlord", signal.SIGKILL, 1),
    "SIGSTOP an overlord": ("overlord", signal.SIGSTOP, 1),
    "SIGTERM an overlord": ("overlord", signal.SIGTERM, 1),
    "SIGKILL a drone": ("drone", signal.SIGKILL, 1),
    "SIGSTOP a drone": ("drone", signal.SIGSTOP, 1),
    "SIGKILL all overlords": ("overlord", signal.SIGKILL, OVERLORDS),
}

TASK = f"""
import time
import tasksupport

item, runs = tasksupport.CurrentTask.args
with open(runs, "a") as log:
    print(item, file=log)
time.sleep(0.01)
if item % {BRANCH_EVERY}:
    tasksupport.finalize(item * item)
else:
    tasksupport.finalize(sum(tasksupport.map("part.py", range(4), item)))
"""
PART = """
import tasksupport

part, item = tasksupport.CurrentTask.args
tasksupport.finalize(part * item)
"""


def right_answer(item: int) -> int:
    return item * item if item % BRANCH_EVERY else 6 * item


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {HANG_SECONDS:g} s for {what}")
        time.sleep(0.05)


class Node:
    def __init__(self, log: Path, *arguments: str) -> None:
        self._log = log
        self._command = [sys.executable, "-m", "hive", *arguments]
        self.start()

    def start(self) -> None:
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL, stderr=log)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    @property
    def name(self) -> str | None:
        if self.process.poll() is not None:
            raise ChildProcessError(f"a node exited by itself: see {self._log}")
        text = self._log.read_bytes()[self._log_start :].decode()
        found = re.search(r"(?:overlord (?=\S+ listening)|working as )(\S+)", text)
        return found[1] if found else None


class Load:
    """Keeps a fixed number of tasks unfinished, and checks each result as it comes."""

    def __init__(self, client: hive.Client, folder: Path) -> None:
        self.sent = 0
        self.unfinished: set[int] = set()
        self.wrong: list[str] = []
        self.arrivals: list[float] = []
        self._client = client
        self._runs = folder / "runs"
        self._runs.touch()
        self._script = folder / "task.py"
        self._script.write_text(TASK)
        (folder / "part.py").write_text(PART)
        self._room = threading.Semaphore(IN_FLIGHT)
        self._stopping = False
        self._thread = threading.Thread(target=self._submit, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._room.release()
        self._thread.join(HANG_SECONDS)

    def repeats(self) -> int:
        """How many times so far a task has started when it had started before."""
        starts = self._runs.read_bytes().split(b"\n")[:-1]
        return len(starts) - len(set(starts))

    def flowed_again(self, struck: float) -> float:
        moments = [struck, *self.arrivals[bisect_left(self.arrivals, struck) :]]
        ends = [later for earlier, later in pairwise(moments) if later - earlier > PAUSE_SECONDS]
        return max([moments[1], *ends]) - struck

    def _submit(self) -> None:
        while self._room.acquire() and not self._stopping:
            self.unfinished.add(self.sent)
            future = self._client.submit(self._script, self.sent, str(self._runs))
            future.add_done_callback(partial(self._check, self.sent))
            self.sent += 1

    def _check(self, item: int, future: Future[int]) -> None:
        answer = "cancelled" if future.cancelled() else future.exception() or future.result()
        if answer != right_answer(item):
            self.wrong.append(f"item {item} gave {answer!r}")
        self.arrivals.append(time.monotonic())
        self.unfinished.remove(item)
        self._room.release()


class Measure(NamedTuple):
    flowed: float
    caught_up: float
    tasks: int
    repeats: int


class Trial:
    def __init__(self, stack: ExitStack, folder: Path, dice: random.Random) -> None:
        self._dice = dice
        self._nodes: dict[str, list[Node]] = {"overlord": [], "drone": []}
        for n in range(OVERLORDS):
            self._add(stack, folder, "overlord", "--port=0", f"--data-dir={folder / f'data-{n}'}")
        for _ in range(DRONES):
            self._add(stack, folder, "drone", "--slots=1")
        wait_for(self._names, "the nodes to start")
        self._session = Session(settings.network(), "remote", lambda notice: None)
        stack.callback(self._session.close)
        wait_for(self._is_whole, "the hive to form")
        self.load = Load(stack.enter_context(hive.connect()), folder)
        stack.callback(self.load.stop)
        wait_for(lambda: len(self.load.arrivals) > 2 * IN_FLIGHT, "the first results")
        if not self._session.get_status("", timeout=HANG_SECONDS).jobs:
            raise TimeoutError("the hive was too slow to answer, so the load went to another")

    def strike(self, kind: str, number: signal.Signals, how_many: int) -> Measure:
        load, victims = self.load, self._dice.sample(self._nodes[kind], how_many)
        repeats, sent = load.repeats(), load.sent
        struck = time.monotonic()
        for victim in victims:
            victim.process.send_signal(number)
        if fatal := how_many == len(self._nodes[kind]):
            self._revive(victims, number)
        waiting = load.sent
        wait_for(lambda: min(load.unfinished.copy(), default=load.sent) > waiting, "results")
        caught_up = time.monotonic() - struck
        silence = settings.network().dead_after if number == signal.SIGSTOP else 0.0
        time.sleep(max(struck + silence - time.monotonic(), 0.0) + WATCH_SECONDS)
        watched = time.monotonic()
        wait_for(lambda: load.arrivals[-1] > watched, "results to go on")
        flowed = load.flowed_again(struck)
        if not fatal:
            self._revive(victims, number)
        wait_for(self._is_whole, "the hive to be whole again")
        return Measure(flowed, caught_up, load.sent - sent, load.repeats() - repeats)

    def _add(self, stack: ExitStack, folder: Path, kind: str, *options: str) -> None:
        node = Node(folder / f"{kind}-{len(self._nodes[kind])}.log", kind, *options)
        stack.callback(node.kill)
        self._nodes[kind].append(node)

    def _revive(self, victims: list[Node], number: signal.Signals) -> None:
        for victim in victims:
            if number == signal.SIGSTOP and self._dice.random() < 0.5:
                victim.process.send_signal(signal.SIGCONT)
            else:
                victim.kill()
                victim.start()

    def _names(self) -> set[str | None] | None:
        names = {node.name for nodes in self._nodes.values() for node in nodes}
        return None if None in names else names

    def _is_whole(self) -> bool:
        census = self._session.get_status("", timeout=HANG_SECONDS)
        present = {o.name for o in census.overlords} | {d.name for d in census.drones}
        return present == self._names() and all(len(job.holders) >= 2 for job in census.jobs)


def confine(folder: Path, dead_after: float) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.pop("HIVE_CONNECT", None)
    os.environ.update(
        HIVE_BIND="127.0.0.1",
        HIVE_HOME=str(folder),
        HIVE_KEY=Key.generate().text,
        HIVE_DISCOVERY_PORT=str(port),
        HIVE_DEAD_AFTER=str(dead_after),
    )


def report(measures: dict[str, list[Measure]]) -> None:
    def spread(seconds: list[float]) -> str:
        return f"{statistics.median(seconds):.2f} / {max(seconds):.2f} s"

    print("\n| Fault | Times | Flow again (median / worst) | Caught up | Tasks run twice |")
    print("|---|---|---|---|---|")
    for fault, found in measures.items():
        if found:
            flowed, caught_up, tasks, repeats = map(list, zip(*found, strict=True))
            twice = f"{sum(repeats)} of {sum(tasks):,} ({sum(repeats) / sum(tasks):.2%})"
            print(f"| {fault} | {len(found)} | {spread(flowed)} | {spread(caught_up)} | {twice} |")


def torment(folder: Path, minutes: float, dice: random.Random) -> bool:
    measures: dict[str, list[Measure]] = {fault: [] for fault in FAULTS}
    with ExitStack() as stack:
        trial = Trial(stack, folder, dice)
        load, end = trial.load, time.monotonic() + 60 * minutes
        turns: list[str] = []
        try:
            while time.monotonic() < end and not load.wrong:
                turns = turns or dice.sample(list(FAULTS), len(FAULTS))
                fault = turns.pop()
                measures[fault].append(measure := trial.strike(*FAULTS[fault]))
                print(f"{time.strftime('%X')}  {fault}: {measure.flowed:.2f} s", flush=True)
            load.stop()
            wait_for(lambda: not load.unfinished, "the last results")
        finally:
            report(measures)
            print(
                f"\n{load.sent:,} tasks: {len(load.wrong)} wrong, {len(load.unfinished)} missing, "
                f"{load.repeats()} run twice",
                *load.wrong[:10],
                sep="\n",
            )
        return not load.wrong


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--dead-after", type=float, default=settings.DEAD_AFTER, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="of the faults")
    options = parser.parse_args()
    if not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    if not 0.2 <= options.dead_after <= HANG_SECONDS / 4:
        parser.error(f"--dead-after must be from 0.2 to {HANG_SECONDS / 4:g}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the nodes are ended too
    folder = Path(tempfile.mkdtemp(prefix="hive-chaos-"))
    confine(folder, options.dead_after)
    print(f"seed {options.seed}; the nodes' logs are in {folder}, and stay there if it fails")
    try:
        if not torment(folder, options.minutes, random.Random(options.seed)):
            return 1
    except (TimeoutError, ChildProcessError) as error:
        print(f"failed: {str(error) or 'the hive does not answer'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    shutil.rmtree(folder, ignore_errors=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
