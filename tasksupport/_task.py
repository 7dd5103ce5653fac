"""A task as its script sees it, and what it needs from whatever runs it."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from tasksupport._blobs import BlobFolder, Bytes
from tasksupport._checkpoints import dump_checkpoint
from tasksupport._json import to_json
from tasksupport._pickling import Dumped, NotYetDefined, Pickler, dump, load

if TYPE_CHECKING:
    from tasksupport._early_classes import EarlyClasses
    from tasksupport._options import Options
    from tasksupport._space.task import SpacePort, TaskSpace
    from tasksupport._subtasks import Subtasks

IsReady = Callable[[], object]
"""Returns something true once what a task waits for has happened."""


class Host(Protocol):
    """A runner, or the script's own process under plain Python."""

    @property
    def store(self) -> BlobFolder: ...

    def locate(self, task: "RunningTask", name: str) -> str | None:
        """The path of a shipped file that the task names, if there is one."""

    def script_name(self, task: "RunningTask", name: str) -> str:
        """What `start` calls that script. Raises FileNotFoundError."""

    def start(
        self, task: "RunningTask", id: bytes, script: str, args: Dumped, options: "Options"
    ) -> None: ...

    def cancel(self, task: "RunningTask", id: bytes) -> None: ...

    def wait(
        self, task: "RunningTask", ready: IsReady, target: bytes | None, timeout: float | None
    ) -> None:
        """Resolves subtasks until `ready()` or the timeout. `target` is the one that matters."""

    def poll(self, task: "RunningTask", ready: IsReady) -> None:
        """Returns at once, but frees the task's slot while `ready()` is false."""

    def catch_up(self) -> None:
        """Resolves the subtasks whose outcomes have come."""

    def space_port(self, task: "RunningTask") -> "SpacePort": ...

    def progress(self, task: "RunningTask", done: float, total: float) -> None: ...

    def checkpoint(self, task: "RunningTask", value: Dumped) -> None:
        """Keeps it for the task's next attempt, and raises `task.checkpoint_count`."""

    def save(self, task: "RunningTask", name: str, source: Bytes | str) -> None:
        """`source` is the content, or the path of a file."""


class RunningTask:
    """The state behind `CurrentTask`: the arguments, the result and the subtasks."""

    result: Dumped | None = None
    begun = False
    """Its script has started."""
    subtasks: "Subtasks | None" = None
    space: "TaskSpace | None" = None
    result_pickler = Pickler
    has_own_classes = True
    """The classes that it sends and receives are kept apart from those of other tasks."""
    args_were_read = False
    """By the script, through `CurrentTask.args`."""
    args_need_own_classes = False
    early_classes: "EarlyClasses | None" = None
    copied_own_classes: frozenset[str] = frozenset()
    """Classes of its script that arrived as copies, since it had not defined them."""
    last_checkpoint: bytes | None = None
    """The value, still pickled."""
    checkpoint_count = 0
    """The calls of `checkpoint` so far, with those before the one that it has restored."""
    uses_checkpoints = False
    restorable_fouts = b""
    """The state of its `FoutNamer` at the checkpoint that it came with, until `restore`."""
    _restorable: tuple[int, dict[bytes, bytes]] | None = None
    """The count and the unread subtasks of the checkpoint that it came with, until `restore`."""
    _args: tuple[Any, ...] | None = None

    def __init__(
        self,
        host: Host,
        id: bytes,
        path: str,
        arguments: tuple[bytes, bytes],
        as_json: bool = False,
        attempt: int = 1,
        drone: str = "local",
    ) -> None:
        self.host = host
        self.id = id
        self.path = path
        self.as_json = as_json
        self.attempt = attempt
        self.drone = drone
        self.arguments = arguments
        """The task's own and the job's, still pickled."""

    @property
    def args(self) -> tuple[Any, ...]:
        if self._args is None:
            own, trailing = self.arguments
            args = load(own, self.host.store) or ()
            self._args = args + load(trailing, self.host.store) if trailing else args
        return self._args

    @args.setter
    def args(self, args: tuple[Any, ...]) -> None:
        self._args = args

    def of_this_thread(self) -> "RunningTask":
        return self

    def argv(self) -> list[str]:
        argv = [self.path]
        try:
            for arg in self.args:
                if not (isinstance(arg, (str, int, float)) or _is_number(arg)):
                    return [self.path, *self._typed_arguments()]
                argv.append(str(arg))
        except NotYetDefined:
            self.args_need_own_classes = True
            return [self.path]
        except Exception as error:
            if error is self.host.store.failure or isinstance(error, MemoryError):
                raise
            # The arguments may need a module that the script has yet to make importable.
            # They are loaded again when it asks, and an error that remains is raised then.
            return [self.path]
        return argv

    def _typed_arguments(self) -> tuple[str, ...]:
        """Those after the script's name, if the job has come from the command line."""
        return (self.as_json and load(self.arguments[1], self.host.store)) or ()

    def finalize(self, result: object) -> None:
        if self.result is not None:
            raise RuntimeError("finalize was called a second time. A task has one result.")
        value = to_json(result) if self.as_json else result
        self.result = dump(value, self.host.store, None, self.result_pickler)

    def on_restored(self, value: bytes, count: int, unread_subtasks: dict[bytes, bytes]) -> None:
        self.last_checkpoint, self._restorable = value, (count, unread_subtasks)

    def restore(self, default: object) -> Any:
        """Up to here the script does what its first attempt did, and names its subtasks alike."""
        self.uses_checkpoints = True
        if self._restorable:
            (self.checkpoint_count, unread), self._restorable = self._restorable, None
            if unread:
                self.ensure_subtasks().namer.offer_again(unread)
        if self.restorable_fouts:
            self.ensure_space().restore(self.restorable_fouts)
            self.restorable_fouts = b""
        if self.last_checkpoint is None:
            return default
        return load(self.last_checkpoint, self.host.store)

    def checkpoint(self, value: object) -> None:
        dumped = dump_checkpoint(value)
        if self.space:
            self.space.before_checkpoint()
        self.restorable_fouts = b""
        self.last_checkpoint, self.uses_checkpoints, self._restorable = dumped[0], True, None
        self.host.checkpoint(self, dumped)

    def unread_subtasks(self) -> dict[bytes, bytes] | None:
        return self.subtasks.namer.unread if self.subtasks else None

    def ensure_space(self) -> "TaskSpace":
        if self.space is None:
            from tasksupport._space.task import TaskSpace

            made = TaskSpace(self, self.host.space_port(self))
            return vars(self).setdefault("space", made)  # type: ignore[no-any-return]
        return self.space

    def ensure_subtasks(self) -> "Subtasks":
        if self.subtasks is None:
            from tasksupport._subtasks import Subtasks

            # Two threads may get here together, and must end with the same one.
            return vars(self).setdefault("subtasks", Subtasks(self))  # type: ignore[no-any-return]
        return self.subtasks

    def save(self, name: str | os.PathLike[str], content: Bytes | str | os.PathLike[str]) -> None:
        source: Bytes | str
        if isinstance(content, os.PathLike):
            source = os.fspath(content)
        elif isinstance(content, str):
            source = (
                content if len(content) < 4096 and os.path.exists(content) else content.encode()
            )
        elif isinstance(content, Bytes):
            source = content
        else:
            raise TypeError(f"save takes bytes, text or a path, not {type(content).__name__}.")
        self.host.save(self, _saved_name(os.fspath(name)), source)


def _is_number(value: object) -> bool:
    numbers = sys.modules.get("numbers")
    return isinstance(value, complex) or (numbers is not None and isinstance(value, numbers.Number))


def _saved_name(name: str) -> str:
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    unwritable = any(c < " " or "\ud800" <= c <= "\udfff" for c in name) or len(name) > 1024
    if not parts or ".." in parts or name.startswith(("/", "\\")) or unwritable:
        raise ValueError(
            f"Cannot save a file as {name[:200]!r}. The name must be a relative path that stays "
            "inside the output folder, such as 'plots/a.png', of at most 1,024 characters."
        )
    return "/".join(parts)
