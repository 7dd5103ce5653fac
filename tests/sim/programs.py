"""The scripts that simulated jobs run, and the answers that they must give."""

import pickle
from dataclasses import dataclass
from hashlib import sha256

CHILD = "child.py"


def pickled(value):
    """The bytes decide which values are blobs, and Pythons differ in their default protocol."""
    return pickle.dumps(value, 4)


@dataclass
class Program:
    """Task n at depth d adds n to the results of its `fanout` subtasks at depth d - 1."""

    seconds: float = 0.01
    depth: int = 0
    fanout: int = 2
    patient: bool = True
    """Waits for each subtask by name, which lets it run inline. Otherwise for whichever ends."""
    blobs: bool = False
    """About half of its arguments and results are blobs."""
    passes_on: bool = False
    """Spawns its subtasks in turn, each with the results before it, and reads only the last."""
    prints: bool = False
    saves: bool = False
    deterministic: bool = True
    """Otherwise a task that runs again makes other blobs."""
    failing: frozenset = frozenset()
    """Root tasks whose last leaf raises."""
    flaky: frozenset = frozenset()
    """Root tasks that raise the first two times that they start."""
    bad_import: frozenset = frozenset()
    """Root tasks that import what no drone has."""
    crashing: frozenset = frozenset()
    hanging: frozenset = frozenset()
    killing_drones: frozenset = frozenset()
    straggling: frozenset = frozenset()
    overgrown: frozenset = frozenset()
    """Root tasks whose last leaf takes memory without end."""
    leaf_memory: int = 0
    parent_memory: int = 0
    """What a task takes, in ten steps, and keeps until it ends."""
    step_seconds: float = 0.01
    checkpoints: int = 0
    """Each task works in this many steps, with a checkpoint after each."""
    on_signal: str = "dies"
    """Or "lies", which exits at once with a wrong result, or "goes on"."""
    no_base_case: bool = False
    """Every leaf raises, as when a recursion meets the limit."""

    def children(self, n, depth):
        return [n * self.fanout + k + 1 for k in range(self.fanout if depth else 0)]

    def numbers(self, n, depth=None):
        """Of the task and all below it. Each prints its number, and saves a file of that name."""
        depth = self.depth if depth is None else depth
        return [
            n,
            *(m for child in self.children(n, depth) for m in self.numbers(child, depth - 1)),
        ]

    def answer(self, n):
        return sum(self.numbers(n))

    def expected(self, index):
        """The answer, or the name of the failure."""
        for tasks, failure in (
            (self.killing_drones, "DroneLost"),
            (self.bad_import, "ModuleNotFoundError"),
            (self.hanging, "TimeoutError"),
            (self.crashing, "RunnerCrashed"),
            (self.failing, "ValueError"),
            (self.overgrown, "OutOfMemory"),
        ):
            if index in tasks:
                return failure
        return self.answer(index)

    def run(self, task, args, starts):
        """Yields ("work", seconds), ("spawn", id, args, inputs), ("wait", id) and the like."""
        n, depth, last = (*pickle.loads(args), self.depth, True)[:3]
        root = int.from_bytes(task[:8])
        if depth == self.depth:
            if root in self.killing_drones:
                yield "work", 0.02
                yield ("kill drone",)
            if root in self.bad_import:
                return "ModuleNotFoundError"
            if root in self.flaky and starts <= 2:
                return "ConnectionError"
            if root in self.hanging:
                yield "work", 1e6
            if root in self.straggling:
                yield "work", 3.0
        restored = (yield ("restore",)) if self.checkpoints else 0
        if self.prints and not restored:
            yield "print", b"%d\n" % n
        if self.saves and not restored:
            yield "save", str(n)
        for _ in range(10 if (size := self.parent_memory if depth else self.leaf_memory) else 0):
            yield "take", size // 10, self.step_seconds * (1 + n % 17 / 17)
        while not depth and last and root in self.overgrown:
            yield "take", 40 * 1024**2, self.step_seconds
        for step in range(restored, self.checkpoints):
            yield "work", self.seconds / 2
            yield "checkpoint", step + 1
        yield "work", self.seconds * (0.2 + n % 5 / 2.5)
        if not depth and last and root in self.crashing:
            yield ("crash",)
        if not depth and last and root in self.failing:
            return "ValueError"
        if not depth and self.no_base_case:
            return "RecursionError"
        pending, ended, total = [], [], n
        children = self.children(n, depth)
        for child in children:
            pending.append(task + sha256(b"%d" % child).digest()[:8])
            is_last = last and child == children[-1]
            yield "spawn", pending[-1], (child, depth - 1, is_last), ended[-2:]
            while pending and (self.passes_on or child == children[-1]):
                done, result = yield "wait", pending[0] if self.patient else None, pending
                if isinstance(result, str):
                    return result
                if child == children[-1]:
                    yield "read", done
                pending.remove(done)
                ended.append(done)
                total += result
        return total
