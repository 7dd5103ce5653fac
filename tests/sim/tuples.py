"""A simulated program that uses the tuple space, and a simulated runner's part in that."""

import pickle
from collections import Counter
from dataclasses import dataclass
from hashlib import sha256
from itertools import count

from hive.runner import protocol
from tasksupport._space.fields import describe_pattern, describe_tuple
from tests.sim.programs import Program, pickled

STOP = -1
EXCUSED_WHEN_TUPLES_ARE_LOST = ("Deadlock", "TupleMissing")


@dataclass
class Farm(Program):
    """Root task n adds `pieces` tuples, which its `fanout` workers take through two stages.

    Each run of a block adds other tuples than any other run, so one that counted twice would show.
    """

    pieces: int = 3
    last_root: int | None = None
    """If given, every root task first waits for this one."""
    timeout: float | None = None
    """Of each wait of a worker, which then tries again."""
    stuck: bool = False
    """Its root tasks end by waiting for a tuple that none adds."""

    def __post_init__(self):
        self.blocks = Counter()
        """How often a block has begun, for each tuple."""
        self._runs = count()

    def answer(self, n):
        return sum(n + piece for piece in range(self.pieces))

    def expected(self, index):
        return "Deadlock" if self.stuck else self.answer(index)

    def run(self, task, args, starts):
        n, *is_worker = pickle.loads(args)
        return self._work(n) if is_worker else self._farm(task, n)

    def _farm(self, task, n):
        if self.last_root is not None:
            yield "fout", 0, ("here", n)
            if not (yield "ask", "read", ("here", self.last_root), None)[1]:
                return "Deadlock"
        for piece in range(self.pieces):
            yield "fout", 0, ("work", n, piece, 0, 0)
        workers = [task + sha256(b"%d" % k).digest()[:8] for k in range(self.fanout)]
        for k, worker in enumerate(workers):
            yield "spawn", worker, (n, k, True), []
        for piece in range(self.pieces):
            if not (yield "ask", "read", ("done", n, piece, int), None)[1]:
                return "Deadlock"
        yield "fout", 0, ("work", n, STOP, 0, 0)
        while workers:
            done, result = yield "wait", workers[0] if self.patient else None, workers
            if isinstance(result, str):
                return result
            workers.remove(done)
        _, found = yield "ask", "scan", ("done", n, int, int), 0
        pieces = [fields[2] for fields in found]
        if len(set(pieces)) < len(pieces):
            return "BlockCountedTwice"
        if len(pieces) < self.pieces:
            return "TupleMissing"
        if self.stuck and not (yield "ask", "read", ("never",), None)[1]:
            return "Deadlock"
        return sum(n + piece for piece in pieces)

    def _work(self, n):
        while True:
            block, found = yield "ask", "take", ("work", n, int, int, int), self.timeout
            if found is None:
                return "Deadlock"
            for fields in found:
                _, _, piece, stage, _ = fields
                self.blocks[fields] += 1
                run = next(self._runs)
                if piece == STOP:
                    yield "fout", block, ("work", n, STOP, 0, run + 1)
                    yield "end block", block, True
                    return 0
                yield "work", self.seconds * (0.2 + run % 5 / 2.5)
                result = ("done", n, piece, run) if stage else ("work", n, piece, 1, run)
                yield "fout", block, result
                gives_up = run % 7 == 3
                self.blocks[fields] -= gives_up
                yield "end block", block, not gives_up


class TupleSteps:
    """The part of `tests.sim.runners.Runner` that stands for `hive.runner.space_port`."""

    _request = 0
    _is_timed = False

    def _tuple_step(self, frame, verb, details):
        """Returns whether the task goes on at once."""
        if verb == "end block":
            self._emit(protocol.BlockEnded(frame.serial, *details, False))
        elif verb == "fout":
            block, fields = details
            value = pickled(fields)
            if (blobs := self._blobs(frame, value)) is None:
                self._finish(frame, "OSError")
                return False
            row = value, describe_tuple(fields), value, blobs
            self._emit(protocol.TupleAdded(frame.serial, block, row))
        else:
            self._ask(frame, *details)
        return verb != "ask"

    def _ask(self, frame, verb, pattern, timeout):
        request = self._request = self._request + 1
        self._is_timed = timeout is not None
        question = verb, describe_pattern(pattern), repr(pattern), timeout != 0
        self._emit(protocol.TuplesWanted(frame.serial, request, *question))
        if timeout:
            self._host.later(timeout, self._emit, protocol.TimedOut(frame.serial, request))

    def _on_tuple_order(self, order):
        if self._ended or not self._stack:
            return
        frame = self._stack[-1]
        if isinstance(order, protocol.WaitProbe):
            if frame.waits and not (self._is_timed or self._result(frame, frame.waits)):
                self._emit(protocol.StillWaiting(frame.serial, order.number))
            return
        assert order.request == self._request, "an answer to a question that is not open"
        assert order.request not in frame.results, "a question was answered twice"
        if order.state == "waiting":
            if not frame.waits:
                frame.waits = None, [order.request]
                self._wait(frame)
            return
        self._is_timed = False
        found = None if order.text else [pickle.loads(value) for value in order.values]
        frame.results[order.request] = found
        if frame.waits:
            self._wake()
        else:
            self._step((order.request, found))
