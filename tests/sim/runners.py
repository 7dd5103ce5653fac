"""Runner processes, simulated: they follow `hive.runner.protocol`, with a delay each way."""

import pickle
from collections import deque
from dataclasses import dataclass, field
from functools import partial

from hive.runner.protocol import (
    CheckpointMade,
    Done,
    FileSaved,
    Resolved,
    Run,
    Spawn,
    Waiting,
    Working,
)
from tests.sim.blobs import blob_name
from tests.sim.memory import PYTHON_BYTES, SimMemory
from tests.sim.programs import CHILD, pickled
from tests.sim.tuples import TupleSteps

PIPE = 0.0002
SETUP_FAILURES = ("ModuleNotFoundError", "ImportError", "OSError")


@dataclass
class Frame:
    serial: int
    job: str
    program: object
    steps: object
    task: bytes
    began: float
    results: dict = field(default_factory=dict)
    blobs: dict = field(default_factory=dict)
    """Those of each result."""
    waits: tuple | None = None
    memory: int = 0
    checkpoint: int = 0


class SimRunners:
    def __init__(self, host, programs, on_start, kill_drone):
        self.listener = self.fetch_for_parent = None
        self.host = host
        self.programs = programs
        self.on_start = on_start
        self.kill_drone = kill_drone
        self.alive = {}
        self.memory = SimMemory(self)
        self.on_restore = self.on_evicted = lambda job, task, step: None
        self.check_slots = self.is_paused = None
        self.broken = None
        """How this machine is set up wrongly: "start", "import" or "raise"."""

    def start(self, runner, setup):
        assert self.was_fetched([setup.bundle]), "a runner was started without its bundle"
        if self.broken == "start":
            self.host.later(0.01, self.listener.on_start_failed, runner, True, "no such folder")
        else:
            self.alive[runner] = Runner(self, runner)
            self.alive[runner].limit = setup.memory

    def was_fetched(self, digests):
        """Damage after the core's check is for the real runner pool to mend."""
        return self.host.blobs.disk.ever.issuperset(digests)

    def send(self, runner, order):
        assert not (isinstance(order, Run) and self.is_paused()), "a paused drone started a task"
        if process := self.alive.get(runner):
            if isinstance(order, Run) and not order.inline:
                process.tickets += [(order, assignment) for assignment in order.tasks]
            self.host.later(PIPE, process.receive, order)

    def revoke(self, runner):
        if process := self.alive.get(runner):
            self.host.later(PIPE / 2, process.revoke)

    def kill(self, runner):
        if process := self.alive.get(runner):
            self.host.later(PIPE * 5, process.exit, "SIGKILL")

    retire = kill

    def measure_within(self, seconds):
        self.memory.measure_within(seconds)

    def hit_limit(self, runner):
        return self.memory.hit_limit(runner)

    def claim_kill(self, runner):
        return self.memory.claim_kill()

    def evict(self, runner, grace):
        if process := self.alive.get(runner):
            self.host.later(PIPE, process.evict, grace)

    def delete_checkpoint(self, digest):
        self.host.blobs.disk.delete([digest])

    def suspend(self, runner, suspended):
        if process := self.alive.get(runner):
            self.host.later(PIPE, process.suspend, suspended)

    def throttle(self, runner, paused):
        pass


class Runner(TupleSteps):
    def __init__(self, runners, number):
        self.tickets = deque()
        self.limit = 0
        self.written = set()
        """The blobs that it has stored since it last reported."""
        self._runners = runners
        self._host = runners.host
        self._number = number
        self._stack = []
        self._events = []
        self.suspended = self.computing = False
        self._on_resume = []
        self._wait_number = self._slots_for = self._asked = 0
        self._ready = self._ended = False
        self._host.later(0.03, self._become_ready)

    @property
    def size(self):
        return PYTHON_BYTES + sum(frame.memory for frame in self._stack)

    def suspend(self, suspended):
        self.suspended = suspended
        while self._on_resume and not self.suspended:
            self._on_resume.pop(0)()

    def _is_put_off(self, action, *args):
        if self.suspended:
            self._on_resume.append(partial(action, *args))
        return self.suspended

    def receive(self, order):
        if self._is_put_off(self.receive, order):
            return
        if isinstance(order, Resolved):
            for frame in self._stack:
                if frame.serial == order.parent:
                    for task, value, blobs, fault in order.outcomes:
                        frame.blobs[task] = blobs
                        frame.results[task] = fault[1] if fault else pickle.loads(value)
            self._slots_for = max(self._slots_for, order.slots_for)
            self._wake()
        elif not isinstance(order, Run):
            self._on_tuple_order(order)
        elif not order.inline:
            self._take_next()
        elif not self._ended:
            assert self._stack[-1].waits[0] == order.tasks[0][1], "inline, but nobody waits for it"
            self._begin(order, order.tasks[0])

    def revoke(self):
        if not self._ended:
            serials = self._drain()
            self._runners.listener.on_revoked(self._number, serials)

    def evict(self, grace):
        self.revoke()
        top = self._stack[-1] if self._stack and not self._ended else None
        for frame in self._stack if top else ():
            self._runners.on_evicted(frame.job, frame.task, frame.checkpoint)
        if top and top.program.on_signal == "lies":
            self._emit(Done(top.serial, pickled(-1), (), None, 0.0))
        if top and top.program.on_signal == "goes on":
            self._host.later(grace, self.exit, "SIGKILL")
        else:
            self.exit("SIGTERM", 143)

    def exit(self, cause, code=139):
        if not self._ended:
            serials = self._drain()
            self._ended = True
            del self._runners.alive[self._number]
            self._runners.listener.on_exit(self._number, serials, cause, code)

    def _drain(self):
        serials = [assignment[0] for _, assignment in self.tickets]
        self.tickets.clear()
        self._flush()
        return serials

    def _become_ready(self):
        if not self._ended:
            self._ready = True
            self._runners.listener.on_ready(self._number)
            self._take_next()

    def _take_next(self):
        if self._is_put_off(self._take_next):
            return
        if self._ready and self.tickets and not self._stack and not self._ended:
            self._begin(*self.tickets.popleft())

    def _begin(self, run, assignment):
        serial, task, _, args = assignment
        program = self._runners.programs[run.job]
        for passed_on in pickle.loads(args)[3:]:
            assert self._runners.was_fetched(passed_on), "a task began without its argument"
        failure = {"import": "ImportError", "raise": "PermissionError"}.get(self._runners.broken)
        restored = self._restore(run, task) if program.checkpoints else 0
        steps = (
            _fail(failure)
            if failure
            else program.run(task, args, self._runners.on_start(run.job, task))
        )
        self._stack.append(Frame(serial, run.job, program, steps, task, self._host.now()))
        self._stack[-1].checkpoint = restored
        self._step(None)

    def _restore(self, run, task):
        data, blob = run.checkpoint or (pickled((task, 0)), None)
        owner, step = pickle.loads(data)
        assert owner == task, "a task got the checkpoint of another"
        assert not blob or self._runners.was_fetched([blob]), "a checkpoint came without its blob"
        self._runners.on_restore(run.job, task, step)
        return step

    def _checkpoint(self, frame, step):
        """One that does not fit the disk is passed over."""
        data, blob = pickled((frame.task, step)), None
        if frame.program.blobs:
            blob = blob_name(self._host.random.randbytes(16))
        if blob is None or self._host.blobs.disk.add(blob):
            frame.checkpoint = step
            self._emit(CheckpointMade(frame.serial, step, b"%d" % step, data, blob))

    def _step(self, value):
        if self._is_put_off(self._step, value):
            return None
        self.computing = False
        while not self._ended:
            frame = self._stack[-1]
            try:
                verb, *details = frame.steps.send(value)
            except StopIteration as stop:
                return self._finish(frame, stop.value)
            value = None
            if verb == "work":
                self.computing = True
                self._runners.check_slots()
                return self._host.later(details[0], self._step, None)
            if verb == "take":
                frame.memory += details[0]
                self._runners.memory.on_growth()
                return self._host.later(details[1], self._step, None)
            if verb == "crash":
                return self.exit("SIGSEGV")
            if verb == "kill drone":
                return self._runners.kill_drone()
            if verb == "print":
                self._host.later(0, self._print, details[0])
                return self._host.later(PIPE, self._step, None)
            if verb == "save":
                if (blob := self._store(frame, f"file {details[0]}".encode())) is None:
                    return self._finish(frame, "OSError")
                self._emit(FileSaved(frame.serial, details[0], blob))
            elif verb in ("fout", "ask", "end block"):
                if not self._tuple_step(frame, verb, details):
                    return None
            elif verb == "restore":
                value = frame.checkpoint
            elif verb == "checkpoint":
                self._checkpoint(frame, details[0])
            elif verb == "read":
                if not self._has_read(frame.blobs[details[0]]):
                    return None
            elif verb == "spawn":
                task, args, inputs, *options = details
                if (blobs := self._blobs(frame, pickled(args))) is None:
                    return self._finish(frame, "OSError")
                passed_on = tuple(digest for each in inputs for digest in frame.blobs[each])
                args = pickled((*args, passed_on))
                self._emit(
                    Spawn(frame.serial, task, CHILD, args, blobs + passed_on, dict(*options))
                )
            elif (value := self._result(frame, details)) is None:
                frame.waits = details
                return self._wait(frame)

    def _has_read(self, blobs):
        """If not, it goes on by itself once the blob has come. A result has one at most."""

        def fetched(failure):
            if failure:
                self.exit("the loss of its data")
            else:
                self._step(None)

        if self._host.blobs.has(blobs):
            return True
        self._flush()
        if self._ended:
            return False
        if self._runners.fetch_for_parent(self._number, blobs[0], fetched):
            return False
        assert self._runners.was_fetched(blobs), "a result came without its blob"
        return True

    def _result(self, frame, waits):
        target, pending = waits
        ready = (task for task in ([target] if target else pending) if task in frame.results)
        return next(((task, frame.results[task]) for task in ready), None)

    def _wait(self, frame):
        target = frame.waits[0]
        self._wait_number += target is None
        self._emit(Waiting(frame.serial, target, 0 if target else self._wait_number))

    def _wake(self):
        frame = self._stack[-1] if self._stack and not self._ended else None
        if not (frame and frame.waits):
            return
        target, value = frame.waits[0], self._result(frame, frame.waits)
        has_slots = self._slots_for == self._wait_number
        if value and (target or has_slots):
            frame.waits = None
            self._step(value)
        elif value and self._asked != self._wait_number:
            self._asked = self._wait_number
            self._emit(Working(frame.serial, self._asked))
        elif not (value or target) and has_slots:
            self._wait(frame)

    def _finish(self, frame, result):
        self._stack.pop()
        seconds = self._host.now() - frame.began
        value = pickled(result)
        blobs = () if isinstance(result, str) else self._blobs(frame, value)
        result = "OSError" if blobs is None else result
        if isinstance(result, str):
            setup = result in SETUP_FAILURES and result not in frame.results.values()
            self._emit(Done(frame.serial, b"", (), ("error", result, "", "", 1), seconds, setup))
        else:
            peak = frame.memory and self.size + frame.memory
            self._emit(Done(frame.serial, value, blobs, None, seconds, False, peak, self.size))
            if self._stack:
                self._stack[-1].results[frame.task] = result
                self._stack[-1].blobs[frame.task] = blobs
        self._wake()
        self._host.later(0, self._take_next)

    def _blobs(self, frame, data):
        """None if the disk is full."""
        if not frame.program.blobs or sum(data) % 2:
            return ()
        blob = self._store(frame, data)
        return blob and (blob,)

    def _store(self, frame, data):
        salt = b"" if frame.program.deterministic else self._host.random.randbytes(4)
        blob = blob_name(frame.job.encode() + data + salt)
        self.written.add(blob)
        return blob if self._host.blobs.disk.add(blob) else None

    def _print(self, data):
        if not self._ended:
            self._flush()
            self._runners.listener.on_output(self._number, 1, data)

    def _emit(self, event):
        if not self._events:
            lazy = isinstance(event, Done) and len(self.tickets) > 1
            self._host.later(0.01 if lazy else PIPE, self._flush)
        self._events.append(event)

    def _flush(self):
        events, self._events, self.written = self._events, [], set()
        if events and not self._ended:
            self._runners.listener.on_events(self._number, events)


def _fail(failure):
    yield "work", 0.001
    return failure
