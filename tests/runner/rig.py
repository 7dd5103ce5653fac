"""Real runners under the smallest scheduler that can serve them."""

import itertools
import json
import subprocess
import sys
import textwrap
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import trio

from hive.blobs.store import BlobStore
from hive.drone.interpreter import Interpreter
from hive.drone.processes.pool import RunnerPool
from hive.runner.protocol import Done, Resolved, Run, Setup, Spawn, Waiting, Working
from hive.wire.world import TransferFailure
from tasksupport._values import BlobFolder, dump, load

SETUP = Setup("0" * 64, (), None, "3", (), 1, None, False)


@dataclass
class Attempt:
    serial: int
    runner: int
    spawn: Spawn | None = None
    done: Done | None = None
    output: dict = field(default_factory=lambda: {1: b"", 2: b""})


class Rig:
    """A subtask starts once its parent waits: inline for a target, and else in a new runner."""

    def __init__(self, nursery, folder):
        self.bundle = folder / "bündle of files"
        self.work = folder / "work"
        self.python = Path(sys.executable)
        self.store = BlobFolder(folder / "blobs")
        self.blobs = BlobStore(folder / "blobs", None, durable=False)
        self.processes = RunnerPool(
            nursery,
            self.blobs,
            lambda _, d: self.fetch(d),
            self.work,
            lambda s: self.prepare(s),
            self,
        )
        self.attempts, self.stacks, self.spawned = {}, {}, {}
        self.events, self.ready = [], []
        self.exits, self.revoked, self.start_failures = {}, {}, {}
        self.runner = None
        self._aside = set()
        self._numbers = itertools.count(1)
        self._news = trio.Event()
        self.write(".hive-bundle.json", json.dumps({"version": 1, "path": [], "cwd": "."}))

    async def fetch(self, digest):
        return TransferFailure("nobody has it", "lost", (digest,))

    async def prepare(self, setup):
        return self.bundle, Interpreter(self.python)

    def write(self, name, source):
        path = self.bundle / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(source if isinstance(source, bytes) else textwrap.dedent(source).encode())

    def start(self, **settings):
        runner = next(self._numbers)
        self.stacks[runner] = []
        self.processes.start(runner, SETUP._replace(**settings))
        return runner

    def send(self, runner, script, *arguments, as_json=False, trailing=b"", id=bytes(8)):
        attempts = [Attempt(next(self._numbers), runner) for _ in arguments]
        self.attempts.update((attempt.serial, attempt) for attempt in attempts)
        self.stacks[runner][:0] = reversed(attempts)
        tasks = [
            (attempt.serial, id, 1, dump(args, self.store)[0])
            for attempt, args in zip(attempts, arguments, strict=True)
        ]
        self.processes.send(runner, Run("job", "drone", script, trailing, as_json, False, tasks))
        return attempts

    async def run(self, script, *args, **options):
        """On the same runner each time, for as long as that lasts."""
        while True:
            if self.runner is None or self.runner in self.exits:
                self.runner = self.start()
            (attempt,) = self.send(self.runner, script, args, **options)
            await self.until(lambda: attempt.done or self.runner in self.exits)  # noqa: B023
            if attempt.done or attempt.serial not in self.exits[self.runner][0]:
                return attempt

    async def result(self, script, *args, **options):
        return self.value(await self.run(script, *args, **options))

    def value(self, attempt):
        assert attempt.done, (self.exits, attempt.output)
        assert attempt.done.fault is None, attempt.done.fault[3]
        return load(attempt.done.value, self.store)

    def plain(self, script, *args):
        command = [self.python, self.bundle / script, *args]
        return subprocess.run(command, cwd=self.bundle, capture_output=True, input=b"", timeout=60)

    def of_kind(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    async def until(self, condition):
        with trio.fail_after(60):
            while not condition():
                self._news = trio.Event()
                await self._news.wait()

    def _start_subtask(self, spawn, runner=None):
        attempt = Attempt(next(self._numbers), runner or self.start(), spawn)
        self.attempts[attempt.serial] = attempt
        self.stacks[attempt.runner].append(attempt)
        tasks = [(attempt.serial, spawn.id, 1, spawn.args)]
        run = Run("job", "drone", spawn.script, b"", False, runner is not None, tasks)
        self.processes.send(attempt.runner, run)

    def _finish(self, attempt, done):
        attempt.done = done
        self.stacks[attempt.runner].pop()
        if spawn := attempt.spawn:
            outcome = spawn.id, done.value, done.blobs, done.fault
            self.processes.send(
                self.attempts[spawn.parent].runner, Resolved(spawn.parent, [outcome])
            )

    def on_events(self, runner, events):
        self.events += events
        for event in events:
            match event:
                case Done():
                    self._finish(self.attempts[event.serial], event)
                case Spawn() if event.parent in self._aside:
                    self._start_subtask(event)
                case Spawn():
                    self.spawned[event.id] = event
                case Waiting(serial, None):
                    self._aside.add(serial)
                    for spawn in [s for s in self.spawned.values() if s.parent == serial]:
                        self._start_subtask(self.spawned.pop(spawn.id))
                case Waiting(_, target) if target in self.spawned:
                    self._start_subtask(self.spawned.pop(target), runner)
                case Working(serial, number) if number:
                    self.processes.send(runner, Resolved(serial, [], number))
        self._news.set()

    def on_ready(self, runner):
        self.ready.append(runner)
        self._news.set()

    def on_output(self, runner, stream, data):
        self.stacks[runner][-1].output[stream] += data
        self._news.set()

    def on_revoked(self, runner, serials):
        self.revoked[runner] = list(serials)
        self.stacks[runner] = [a for a in self.stacks[runner] if a.serial not in serials]
        self._news.set()

    def on_exit(self, runner, unstarted, cause, code):
        self.exits[runner] = list(unstarted), cause
        self._news.set()

    def on_start_failed(self, runner, job_at_fault, reason):
        self.start_failures[runner] = job_at_fault, reason
        self._news.set()


@asynccontextmanager
async def open_rig(folder):
    async with trio.open_nursery() as nursery:
        rig = Rig(nursery, folder)
        yield rig
        await rig.processes.aclose()
