"""The work that scripts/chaos.py keeps a hive busy with, and the checks of its answers."""

import errno
import hashlib
import random
import shutil
import threading
import time
from bisect import bisect_left
from concurrent.futures import Future
from functools import partial
from itertools import pairwise
from pathlib import Path

import hive

PAUSE_SECONDS = 0.2
IN_FLIGHT = 64
BRANCH_EVERY = 50
JOB_SECONDS = 2.0
"""One job with large values starts this often at most, which bounds what the caches take."""
RECURRING_VALUES = 8
"""Few, so that jobs share blobs, and drones find them in their caches."""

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
LARGE_TASK = """
import hashlib
import tasksupport

(number, data), shared = tasksupport.CurrentTask.args
tasksupport.CurrentTask.save(f"{number}.bin", data[1:])
chains = [tasksupport.spawn("backwards.py", data + bytes(padding)) for padding in (0, 2**20)]
for _ in range(2):
    chains = [tasksupport.spawn("backwards.py", handle) for handle in chains]
backwards, padded = (handle.result() for handle in chains)
assert padded == bytes(2**20) + backwards
tasksupport.finalize((backwards, hashlib.sha256(shared).hexdigest()))
"""
BACKWARDS = """
import time
import tasksupport

time.sleep(0.1)
tasksupport.finalize(tasksupport.CurrentTask.args[0][::-1])
"""
LONG_STEPS = 200
LONG_TASK = f"""
import os, time
from tasksupport import CurrentTask, finalize

(by_file,) = CurrentTask.args
if by_file:
    began = len(open("rows.txt").readlines()) if os.path.exists("rows.txt") else 0
else:
    began, _ = CurrentTask.restore((0, b""))
for step in range(began, {LONG_STEPS}):
    with open("rows.txt", "a") as rows:
        print(step, file=rows)
    if not by_file:
        CurrentTask.checkpoint((step + 1, os.urandom(100_000)))
    time.sleep(0.03)
finalize(began)
"""


def right_answer(item: int) -> int:
    return item * item if item % BRANCH_EVERY else 6 * item


class SmallTasks:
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

    def stop(self, patience: float) -> None:
        self._stopping = True
        self._room.release()
        self._thread.join(patience)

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


class JobSeries:
    """Runs one job after another, each of which checks its own results."""

    def __init__(self, client: hive.Client, out: Path, runs: bool = True) -> None:
        self.started = self.ended = 0
        self.wrong: list[str] = []
        self._client = client
        self._out = out
        self._stopping = threading.Event()
        if not runs:
            self._stopping.set()
        self._thread = threading.Thread(target=self._run_jobs, daemon=True)
        self._thread.start()

    def stop(self, patience: float) -> None:
        self._stopping.set()
        self._thread.join(patience)

    def _run_jobs(self) -> None:
        while not self._stopping.is_set():
            start = time.monotonic()
            self.started += 1
            shutil.rmtree(self._out, ignore_errors=True)
            try:
                self._run_job()
            except Exception as error:
                self.wrong.append(f"job {self.started} of {type(self).__name__} raised {error!r}")
            self.ended += 1
            self._stopping.wait(start + JOB_SECONDS - time.monotonic())

    def _run_job(self) -> None:
        raise NotImplementedError


def _own_write_met_a_full_disk(error: BaseException | None) -> bool:
    """The script then raises, as under plain Python, and Hive rightly reports that."""
    cause = error and error.__cause__
    if not (isinstance(cause, OSError) and cause.errno == errno.ENOSPC):
        return False
    return "rows" in error.traceback.rpartition('File "')[2]


class LongTasks(JobSeries):
    """Tasks that add a row to a file at each step. They checkpoint by call and by file in turn."""

    def __init__(self, client: hive.Client, folder: Path, runs: bool) -> None:
        self.restored = 0
        self._script = folder / "long.py"
        self._script.write_text(LONG_TASK)
        super().__init__(client, folder / "long-out", runs)

    def _run_job(self) -> None:
        by_file = self.started % 2 == 0
        pattern = "rows.txt" if by_file else None
        began = self._client.submit(self._script, by_file, checkpoint=pattern, out_dir=self._out)
        if _own_write_met_a_full_disk(began.exception()):
            return
        self.restored += began.result() > 0
        files = [path.read_text().split() for path in self._out.rglob("rows.txt")]
        if files != [[str(step) for step in range(LONG_STEPS)]]:
            self.wrong.append(f"long task {self.started} wrote wrong rows")


class LargeJobs(JobSeries):
    """Short jobs whose arguments, results and saved files are all blobs.

    Their subtasks pass on values that stay on the drones.
    """

    def __init__(self, client: hive.Client, folder: Path, dice: random.Random) -> None:
        self._dice = dice
        self._script = folder / "large.py"
        self._script.write_text(LARGE_TASK)
        (folder / "backwards.py").write_text(BACKWARDS)
        sizes = (dice.randrange(100_000, 3_000_000) for _ in range(RECURRING_VALUES))
        self._recurring = [dice.randbytes(size) for size in sizes]
        super().__init__(client, folder / "out")

    def _run_job(self) -> None:
        shared, *values = self._dice.sample(self._recurring, 3)
        values += [self._dice.randbytes(100_000) for _ in range(2)]
        stand_in = self._client.share(shared)
        results = list(
            self._client.map(self._script, enumerate(values), stand_in, out_dir=self._out)
        )
        for number, (data, result) in enumerate(zip(values, results, strict=True)):
            if result != (data[::-1], hashlib.sha256(shared).hexdigest()):
                self.wrong.append(f"large job {self.started} gave a wrong result {number}")
            if (self._out / f"{number}.bin").read_bytes() != data[1:]:
                self.wrong.append(f"large job {self.started} saved a wrong {number}.bin")
