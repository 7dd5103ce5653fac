"""Inflicts faults on the nodes of a private hive under load, and checks every result.

    python scripts/chaos.py [--minutes 10] [--seed N] [--only WORD] [--no-long-tasks]

It kills, freezes and restarts nodes, damages and deletes their files and, as root, fills their
disks. The load is a stream of small tasks, beside jobs with large values and saved files,
and long tasks with checkpoints.

The hive has its own key and folders, and stays on loopback. One fault strikes at a time, once
the hive has recovered from the last. The exit code is 1 if any result is wrong or missing.

Times are those of the small tasks, counted from the fault, at the client:
  flow again   the end of the last pause of over 0.2 s between results, while the node is away
  caught up    the last result of the tasks that were unfinished when it struck
A small task may also wait behind a long one, so only --no-long-tasks shows the time to recover.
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
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from chaos_disk import Disk
from chaos_load import IN_FLIGHT, LargeJobs, LongTasks, SmallTasks

import hive
from hive import settings
from hive.client.session.session import Session
from hive.net.key import Key

HANG_SECONDS = 120.0
WATCH_SECONDS = 2.0
"""How long the flow of results is watched after it has resumed."""
FULL_SECONDS = 5.0
"""How long a disk stays full: enough for several jobs with large values to meet it."""
KEEP_SECONDS = 30
"""Short, so that jobs expire and their blobs are deleted while faults strike."""
OVERLORDS, DRONES = 3, 4


class Fault(NamedTuple):
    """What is done to how many nodes of which kind."""

    kind: str
    sends: signal.Signals | None = None
    how_many: int = 1
    damages: bool = False
    """After the signal, if there is one, as a power cut does."""
    fills: bool = False


FAULTS = {
    "SIGKILL an overlord": Fault("overlord", signal.SIGKILL),
    "SIGSTOP an overlord": Fault("overlord", signal.SIGSTOP),
    "SIGTERM an overlord": Fault("overlord", signal.SIGTERM),
    "SIGKILL a drone": Fault("drone", signal.SIGKILL),
    "SIGTERM a drone": Fault("drone", signal.SIGTERM),
    "SIGKILL all drones": Fault("drone", signal.SIGKILL, DRONES),
    "SIGSTOP a drone": Fault("drone", signal.SIGSTOP),
    "SIGKILL all overlords": Fault("overlord", signal.SIGKILL, OVERLORDS),
    "Damage an overlord's files": Fault("overlord", damages=True),
    "Damage a drone's files": Fault("drone", damages=True),
    "SIGKILL an overlord, and damage its files": Fault("overlord", signal.SIGKILL, damages=True),
    "SIGKILL a drone, and damage its files": Fault("drone", signal.SIGKILL, damages=True),
    "Fill an overlord's disk": Fault("overlord", fills=True),
    "Fill a drone's disk": Fault("drone", fills=True),
}


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {HANG_SECONDS:g} s for {what}")
        time.sleep(0.05)


class Node:
    """One overlord or drone, with a home folder and a log of its own."""

    def __init__(self, home: Path, *arguments: str) -> None:
        self.disk = Disk(home)
        self._log = home.with_suffix(".log")
        self._command = [sys.executable, "-m", "hive", *arguments]
        self.start()

    def start(self) -> None:
        env = {**os.environ, "HIVE_HOME": str(self.disk.folder)}
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stderr=log, env=env
            )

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


class Measure(NamedTuple):
    """What one fault cost the small tasks."""

    flowed: float
    caught_up: float
    tasks: int
    repeats: int


class Trial:
    """The hive, its load, and the way to inflict a fault on them."""

    def __init__(
        self, stack: ExitStack, folder: Path, dice: random.Random, long_tasks: bool
    ) -> None:
        self.damaged = 0
        self._dice = dice
        self._nodes: dict[str, list[Node]] = {"overlord": [], "drone": []}
        for _ in range(OVERLORDS):
            self._add(stack, folder, "overlord", "--port=0", f"--keep={KEEP_SECONDS}")
        for _ in range(DRONES):
            self._add(stack, folder, "drone", "--slots=1")
        wait_for(self._names, "the nodes to start")
        self._session = Session(settings.network(), "remote", lambda notice: None)
        stack.callback(self._session.close)
        wait_for(self._is_whole, "the hive to form")
        client = stack.enter_context(hive.connect())
        self.load = SmallTasks(client, folder)
        stack.callback(self.load.stop, 0.0)
        self.large = LargeJobs(client, folder, random.Random(dice.random()))
        stack.callback(self.large.stop, 0.0)
        self.long = LongTasks(client, folder, long_tasks)
        stack.callback(self.long.stop, 0.0)
        wait_for(lambda: len(self.load.arrivals) > 2 * IN_FLIGHT, "the first results")
        if not self._session.get_status("", timeout=HANG_SECONDS).jobs:
            raise TimeoutError("the hive was too slow to answer, so the load went to another")

    @property
    def wrong(self) -> list[str]:
        return self.load.wrong + self.large.wrong + self.long.wrong

    @property
    def can_fill(self) -> bool:
        return all(node.disk.can_fill for nodes in self._nodes.values() for node in nodes)

    def strike(self, fault: Fault) -> Measure:
        load, victims = self.load, self._dice.sample(self._nodes[fault.kind], fault.how_many)
        repeats, sent = load.repeats(), load.sent
        struck = time.monotonic()
        for victim in victims:
            self._harm(victim, fault)
        if fatal := fault.how_many == len(self._nodes[fault.kind]):
            self._revive(victims, fault)
        waiting = load.sent
        wait_for(lambda: min(load.unfinished.copy(), default=load.sent) > waiting, "results")
        caught_up = time.monotonic() - struck
        silence = settings.network().dead_after if fault.sends == signal.SIGSTOP else 0.0
        least = FULL_SECONDS if fault.fills else silence
        time.sleep(max(struck + least - time.monotonic(), 0.0) + WATCH_SECONDS)
        watched = time.monotonic()
        wait_for(lambda: load.arrivals[-1] > watched, "results to go on")
        flowed = load.flowed_again(struck)
        self._wait_for_large_job()
        if not fatal:
            self._revive(victims, fault)
        wait_for(self._is_whole, "the hive to be whole again")
        return Measure(flowed, caught_up, load.sent - sent, load.repeats() - repeats)

    def _add(self, stack: ExitStack, folder: Path, kind: str, *options: str) -> None:
        node = Node(folder / f"{kind}-{len(self._nodes[kind])}", kind, *options)
        stack.callback(node.disk.close)
        stack.callback(node.kill)
        self._nodes[kind].append(node)

    def _harm(self, victim: Node, fault: Fault) -> None:
        if fault.sends:
            victim.process.send_signal(fault.sends)
        if fault.damages:
            self.damaged += victim.disk.damage(self._dice)
        if fault.fills:
            victim.disk.fill()

    def _wait_for_large_job(self) -> None:
        """For one that began after the fault. Then no blob in use has met two faults."""
        started = self.large.started
        wait_for(lambda: self.large.ended > started, "a job with large values")

    def _revive(self, victims: list[Node], fault: Fault) -> None:
        for victim in victims:
            if fault.fills:
                victim.disk.make_room()
            elif fault.sends == signal.SIGSTOP and self._dice.random() < 0.5:
                victim.process.send_signal(signal.SIGCONT)
            elif fault.sends:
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


def run_trial(
    folder: Path, minutes: float, faults: list[str], dice: random.Random, long_tasks: bool
) -> bool:
    measures: dict[str, list[Measure]] = {fault: [] for fault in FAULTS}
    with ExitStack() as stack:
        trial = Trial(stack, folder, dice, long_tasks)
        load, large, long = trial.load, trial.large, trial.long
        end = time.monotonic() + 60 * minutes
        if not trial.can_fill:
            print("no disk is filled, because that needs the right to mount a tmpfs")
            faults = [fault for fault in faults if not FAULTS[fault].fills]
        turns: list[str] = []
        try:
            while faults and time.monotonic() < end and not trial.wrong:
                turns = turns or dice.sample(faults, len(faults))
                fault = turns.pop()
                print(f"{time.strftime('%X')}  {fault}: ", end="", flush=True)
                measures[fault].append(measure := trial.strike(FAULTS[fault]))
                print(f"{measure.flowed:.2f} s", flush=True)
            load.stop(HANG_SECONDS)
            large.stop(HANG_SECONDS)
            long.stop(HANG_SECONDS)
            wait_for(lambda: not load.unfinished, "the last results")
            wait_for(lambda: all(s.ended == s.started for s in (large, long)), "the last jobs")
        finally:
            report(measures)
            print(
                f"\n{load.sent:,} tasks: {len(load.wrong)} wrong, {len(load.unfinished)} missing, "
                f"{load.repeats()} run twice",
                f"{large.started:,} jobs with large values: {len(large.wrong)} wrong, "
                f"{large.started - large.ended} missing; {trial.damaged:,} files damaged",
                f"{long.started:,} long tasks: {len(long.wrong)} wrong, "
                f"{long.started - long.ended} missing; {long.restored} went on from a checkpoint",
                *trial.wrong[:10],
                sep="\n",
            )
        return not trial.wrong


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--dead-after", type=float, default=settings.DEAD_AFTER, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="of the faults")
    parser.add_argument("--no-long-tasks", action="store_true", help="so that none holds a slot")
    parser.add_argument("--only", default="", metavar="WORD", help="faults with this in their name")
    options = parser.parse_args()
    if not (faults := [fault for fault in FAULTS if options.only.lower() in fault.lower()]):
        parser.error(f"--only matches none of: {'; '.join(FAULTS)}")
    if not 0 < options.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    if not 0.2 <= options.dead_after <= HANG_SECONDS / 4:
        parser.error(f"--dead-after must be from 0.2 to {HANG_SECONDS / 4:g}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the nodes are ended too
    folder = Path(tempfile.mkdtemp(prefix="hive-chaos-"))
    confine(folder, options.dead_after)
    print(f"seed {options.seed}; the nodes' logs are in {folder}, and stay there if it fails")
    try:
        dice = random.Random(options.seed)
        if not run_trial(folder, options.minutes, faults, dice, not options.no_long_tasks):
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
