"""One parent's subtasks, and the handles that it holds to them."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from tasksupport._errors import NOTHING, Fault, RemoteFault, rebuild_error
from tasksupport._options import Options
from tasksupport._pickling import (
    ArgumentsWithResults,
    CannotTravel,
    Dumped,
    Pickler,
    Reference,
    dump,
    load,
    result_of,
)

if TYPE_CHECKING:
    from tasksupport._task import RunningTask

DEPTH = 2_000
"""Each level makes an id eight bytes longer, and ids travel in every message about a task."""
UNFINISHED = 1_000_000
"""Bounds the memory that one parent's handles take."""
_PARALLEL_PIPELINE_DEPTH = 3
"""Down to this level, a parent with several pipelines waits in its own process, to keep them all
going. Below it, a recursion would need a process for each level."""
_UNREAD_FAILURES = 100
"""Bounds the failures that are kept for the notice at the parent's end."""
_CANCELLED: Fault = ("cancelled", "Cancelled", "the subtask was cancelled", "", 130)
_UNLOADED = object()


class Handle(Reference):
    """A subtask. As an argument of another subtask, it is replaced by its result."""

    __module__ = "tasksupport"
    __slots__ = (
        "_deferred",
        "_fault",
        "_inputs",
        "_inputs_missing",
        "_outcome",
        "_owner",
        "_script",
        "_subtask_id",
        "_value",
        "_watchers",
    )

    def __init__(self, owner: "Subtasks", id: bytes, script: str) -> None:
        self._owner = owner
        self._subtask_id = id
        self._script = script
        self._outcome: Dumped | None = None
        self._fault: Fault | RemoteFault | None = None
        self._value: Any = _UNLOADED
        self._watchers: list[Callable[[Handle], None]] | None = None
        # Until the handles among its arguments have their results:
        self._deferred: tuple[Dumped, Options] | None = None
        self._inputs: tuple[Handle, ...] = ()
        self._inputs_missing = 0

    def result(self, timeout: float | None = None) -> Any:
        """Waits for the result. Raises TaskError if the subtask failed, or TimeoutError."""
        self._owner.wait_for(self, timeout)
        if self._outcome is None:
            raise TimeoutError(f"The subtask {self._script} did not end within {timeout} s.")
        data, blobs = self._outcome
        self._owner.namer.unread.pop(self._subtask_id, None)
        store = self._owner.task.host.store
        if self._fault is not None:
            self._owner.unread_failures.pop(self._subtask_id, None)
            raise rebuild_error(self._fault, data, store, blobs)
        if self._value is _UNLOADED:
            self._value = load(data, store)
        return self._value

    def done(self) -> bool:
        """Whether `result` would answer at once."""
        self._owner.check_disk()
        self._owner.task.host.poll(self._owner.task, self._has_ended)
        return self._has_ended()

    def cancel(self) -> bool:
        """Stops the subtask and its own subtasks. False if it had already ended."""
        return self._owner.cancel(self)

    def _has_ended(self) -> bool:
        return self._outcome is not None

    def _watch(self, watcher: Callable[["Handle"], None]) -> None:
        if self._outcome is not None:
            watcher(self)
        elif self._watchers is None:
            self._watchers = [watcher]
        else:
            self._watchers.append(watcher)

    def _input_ended(self, input: "Handle") -> None:
        self._owner.input_ended(self, input)

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        if pickler.awaited is None:
            raise CannotTravel(
                "A value of type tasksupport.Handle can travel only as an argument of a subtask. "
                "Call its result() and send that."
            )
        pickler.awaited[self._subtask_id] = self
        return result_of, (self._subtask_id,)

    def __repr__(self) -> str:
        return f"<subtask {self._script} {self._subtask_id[-8:].hex()}>"


class Subtasks:
    """Spawns a task's subtasks, and gives their outcomes to their handles."""

    def __init__(self, task: "RunningTask") -> None:
        from tasksupport._identity import STEP, SubtaskNamer

        self.task = task
        self.unfinished: dict[bytes, Handle] = {}
        self.unread_failures: dict[bytes, Handle] = {}
        """Failures that the parent has not asked about."""
        self._depth = len(task.id) // STEP
        self.namer = SubtaskNamer(task.id)
        self._deferred = 0
        """How many handles wait for the results among their arguments."""
        self._disk_failure: OSError | None = None
        self._lock = threading.RLock()
        self._outcomes_to_apply: deque[tuple[bytes, Dumped, Fault | RemoteFault | None]] = deque()

    def spawn(self, script: str, args: tuple[object, ...], options: Options) -> Handle:
        self._check_room()
        inputs: dict[bytes, Handle] = {}
        dumped = dump(args, self.task.host.store, inputs)
        if any(input._owner is not self for input in inputs.values()):
            raise ValueError("A handle can be passed on only by the task that spawned it.")
        with self._lock:
            checkpoints = self.task.checkpoint_count if self.task.uses_checkpoints else None
            handle = Handle(self, self.namer.name(script, args, dumped[0], checkpoints), script)
            self.unfinished[handle._subtask_id] = handle
            if not inputs:
                try:
                    self.task.host.start(self.task, handle._subtask_id, script, dumped, options)
                except BaseException:
                    del self.unfinished[handle._subtask_id]
                    raise
                return handle
            handle._deferred = dumped, options
            self._deferred += 1
            handle._inputs = tuple(inputs.values())
            handle._inputs_missing = len(inputs)
            for input in inputs.values():
                self.namer.unread.pop(input._subtask_id, None)
                input._watch(handle._input_ended)
        self.task.host.catch_up()
        return handle

    def _check_room(self) -> None:
        if self._depth > DEPTH:
            raise RecursionError(
                f"Subtasks may nest at most {DEPTH:,} deep. "
                "Check that the recursion has a base case, or do more of it inside one task."
            )
        # Reading outcomes now and then keeps them from piling up while a parent only spawns.
        if len(self.unfinished) % 64 == 63 or len(self.unfinished) >= UNFINISHED:
            self.task.host.catch_up()
        if len(self.unfinished) >= UNFINISHED:
            raise RuntimeError(
                f"A task may have at most {UNFINISHED:,} unfinished subtasks. "
                "Wait for some of them first, or use tasksupport.map, which does."
            )

    def resolve(self, id: bytes, outcome: Dumped, fault: Fault | RemoteFault | None) -> None:
        with self._lock:
            self._outcomes_to_apply.append((id, outcome, fault))
            if len(self._outcomes_to_apply) > 1:
                return  # A failure runs down a pipeline in the loop below, not by recursion.
            while self._outcomes_to_apply:
                try:
                    self._end(*self._outcomes_to_apply[0])
                finally:
                    self._outcomes_to_apply.popleft()

    def _end(self, id: bytes, outcome: Dumped, fault: Fault | RemoteFault | None) -> None:
        handle = self.unfinished.pop(id, None)
        if handle is None:
            return
        handle._fault, handle._outcome = fault, outcome
        self._deferred -= handle._deferred is not None
        handle._deferred, handle._inputs = None, ()
        if fault not in (None, _CANCELLED) and len(self.unread_failures) < _UNREAD_FAILURES:
            self.unread_failures[id] = handle
        watchers, handle._watchers = handle._watchers, None
        for watcher in watchers or ():
            watcher(handle)

    def input_ended(self, handle: Handle, input: Handle) -> None:
        if handle._deferred is None:
            return
        if input._fault is not None:
            self.unread_failures.pop(input._subtask_id, None)
            self.resolve(handle._subtask_id, input._outcome or NOTHING, input._fault)
            return
        handle._inputs_missing -= 1
        if handle._inputs_missing == 0:
            args, options = handle._deferred
            results = {each._subtask_id: each._outcome or NOTHING for each in handle._inputs}
            store = self.task.host.store
            try:
                filled = dump(ArgumentsWithResults(args, results), store)
            except OSError as error:
                if error is store.failure:
                    self._disk_failure = error
                raise
            handle._deferred, handle._inputs = None, ()
            self._deferred -= 1
            self.task.host.start(self.task, handle._subtask_id, handle._script, filled, options)

    def check_disk(self) -> None:
        """Once a subtask's arguments could not be stored, a wait for it would never end."""
        if self._disk_failure:
            raise self._disk_failure

    def cancel(self, handle: Handle) -> bool:
        self.task.host.catch_up()
        with self._lock:
            if handle._outcome is None:
                self.namer.unread.pop(handle._subtask_id, None)
                if handle._deferred is None:
                    self.task.host.cancel(self.task, handle._subtask_id)
                self.resolve(handle._subtask_id, NOTHING, _CANCELLED)
        return handle._fault is _CANCELLED

    def wait_for(self, handle: Handle, timeout: float | None = None) -> None:
        self.check_disk()
        host = self.task.host
        if timeout is not None:
            host.wait(self.task, handle._has_ended, None, timeout)
            return
        # A deferred subtask cannot be a target, so wait for its inputs instead, deepest first.
        path: list[tuple[Handle, Iterator[Handle]]] = [(handle, iter(handle._inputs))]
        while handle._outcome is None:
            step, inputs = path[-1]
            if step._deferred and (input := next(inputs, None)):
                path.append((input, iter(input._inputs)))
            elif step._outcome is not None:
                path.pop()
            else:
                # While a subtask runs on this stack, no other that becomes ready can be started.
                others_wait = self._deferred >= len(path)
                shallow = self._depth <= _PARALLEL_PIPELINE_DEPTH
                target = None if others_wait and shallow else step._subtask_id
                host.wait(self.task, step._has_ended, target, None)

    def as_completed(self, handles: Iterable[Handle]) -> Iterator[Handle]:
        ended: deque[Handle] = deque()
        distinct = dict.fromkeys(handles)
        with self._lock:
            for handle in distinct:
                handle._watch(ended.append)
        for _ in range(len(distinct)):
            self.check_disk()
            self.task.host.wait(self.task, ended.__len__, None, None)
            yield ended.popleft()

    def finish(self) -> list[str]:
        """Waits for all the rest, and says which failed with nobody to notice."""
        while self.unfinished:
            for handle in list(self.unfinished.values()):
                self.wait_for(handle)
        return [
            f"The subtask {handle._script} failed, and its parent never asked for its result: "
            f"{handle._fault[1]}: {handle._fault[2][:1000]}"
            for handle in list(self.unread_failures.values())[:3]
            if handle._fault
        ]
