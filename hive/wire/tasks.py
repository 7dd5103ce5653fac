"""Jobs, tasks and outcomes, as they travel.

User values are opaque bytes here; only runners and clients look inside. Whatever carries a value
also lists the blobs that the value refers to, so that nodes can move them without decoding it.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import ip_address
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from hive import limits

Count = Annotated[int, Meta(ge=0, le=2**62)]
Port = Annotated[int, Meta(ge=0, le=65535)]
Digest = Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]
JobId = Annotated[str, Meta(pattern=r"^[0-9a-f]{12}\Z")]
TaskId = Annotated[bytes, Meta(min_length=8)]
Amounts = tuple[tuple[str, Count], ...]
"""Named resources, sorted by name: (("gpu", 2),)."""

ID_PART_BYTES = 8
"""A root task's id is its index in eight bytes; a subtask's is its parent's and eight more."""


def root_id(index: int) -> bytes:
    return index.to_bytes(ID_PART_BYTES)


def root_index(task: bytes) -> int:
    return int.from_bytes(task[:ID_PART_BYTES])


@lru_cache(maxsize=256)  # it is asked for each subtask that passes through an overlord
def is_loopback(host: str) -> bool:
    """Asks no name server, as the question itself would leave the machine."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Structure(Struct, frozen=True, array_like=True, gc=False):
    """Base of every value on the wire: an array of its fields, in order."""


class Address(Structure, frozen=True, order=True):
    """In a message, an empty or loopback host means the sender's own machine."""

    host: str
    port: Port

    def told_by(self, sender: str) -> "Address":
        """The address as it must be dialled from here, given the host that it was heard from."""
        if not self.host or (is_loopback(self.host) and sender and not is_loopback(sender)):
            return Address(sender, self.port)
        return self

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Demand(Structure, frozen=True):
    """What a task occupies while it runs: slots, and named resources such as GPUs."""

    cpus: Annotated[int, Meta(ge=1)] = 1
    needs: Amounts = ()
    memory: Count = 0
    """The bytes that the user has reserved for it, and that it may not exceed. 0 is no limit."""
    learnt_memory: Count = 0
    """The bytes that a drone has reserved for it after memory ran short. It may use more."""
    is_subtask: bool = False
    """Set only with a reservation, which may then come out of `Offer.parents_memory`."""
    systems: tuple[str, ...] = ()
    """Those that it can run on. Empty for any."""

    @property
    def reserved(self) -> int:
        return self.memory or self.learnt_memory


class Offer(Structure, frozen=True):
    """What a drone has, in all or unused."""

    slots: Count
    has: Amounts = ()
    pythons: tuple[str, ...] = ()
    """Versions it can run, its own first."""
    memory: Count = 0
    """In bytes."""
    parents_memory: Count = 0
    """More bytes, which waiting parents hold. Subtasks may have them, or they might never run."""
    system: str = ""
    """linux, windows or macos."""

    def meets(self, demand: Demand) -> bool:
        if demand.needs and any(dict(self.has).get(name, 0) < n for name, n in demand.needs):
            return False
        if demand.reserved > self.memory + self.parents_memory * demand.is_subtask:
            return False
        if demand.systems and self.system not in demand.systems:
            return False
        return demand.cpus <= self.slots

    def less(self, demand: Demand) -> "Offer":
        has = self.has
        if demand.needs:
            needs = dict(demand.needs)
            has = tuple((name, max(0, n - needs.get(name, 0))) for name, n in has)
        rest = replace(self, slots=max(0, self.slots - demand.cpus), has=has)
        if not demand.reserved:
            return rest
        borrowed = min(self.parents_memory, demand.reserved) * demand.is_subtask
        memory = max(0, self.memory + borrowed - demand.reserved)
        return replace(rest, memory=memory, parents_memory=self.parents_memory - borrowed)

    def with_slots(self, slots: int) -> "Offer":
        return replace(self, slots=slots)


@lru_cache(maxsize=256)
def matching_python(specifier: str, versions: tuple[str, ...]) -> str | None:
    """The first of `versions` that a requires-python specifier allows."""
    from packaging.specifiers import SpecifierSet  # slow to import, and seldom needed

    try:
        allowed = SpecifierSet(specifier)
        return next((v for v in versions if allowed.contains(v, prereleases=True)), None)
    except ValueError:
        return None


class TaskOptions(Structure, frozen=True):
    """The settings that a subtask may choose for itself."""

    demand: Demand = Demand()
    timeout: float | None = None
    retries: Count = 0
    isolate: bool = False
    copies: Annotated[int, Meta(ge=1)] = 1
    checkpoint: tuple[str, ...] = ()
    """Patterns for the files that the task restarts from."""
    grace: float = 5.0
    """The seconds between SIGTERM and SIGKILL, when its drone leaves or is paused."""

    def updated(self, chosen: Mapping[str, Any]) -> "TaskOptions":
        """These options, with those replaced that a user has chosen by name."""
        if not chosen:
            return self
        demand = {name: chosen[name] for name in Demand.__struct_fields__ if name in chosen}
        others = {name: value for name, value in chosen.items() if name not in demand}
        # A need with a name in place of an amount, such as `os=linux`, asks for a system.
        if systems := tuple([n for _, n in demand.get("needs", ()) if isinstance(n, str)]):
            amounts = tuple([pair for pair in demand["needs"] if pair[1] not in systems])
            demand |= {"needs": amounts, "systems": systems}
        return replace(self, demand=replace(self.demand, **demand), **others)


class Spec(Structure, frozen=True):
    """All that the tasks of one job have in common."""

    kind: Literal["run", "map", "calls"]
    """`run` and `map` come from the command line and get results as JSON text; `calls` do not."""
    title: str
    bundle: Digest
    script: str
    """A path inside the bundle. Empty when the tasks are function calls."""
    args: bytes = b""
    """Arguments that follow each root task's own."""
    blobs: tuple[Digest, ...] = ()
    options: TaskOptions = TaskOptions()
    priority: int = 0
    speculate: bool = False
    env: tuple[tuple[str, str], ...] = ()
    cwd: str | None = None
    python: str = ""
    """A requires-python specifier."""
    packages: tuple[str, ...] = ()
    keep: float | None = None
    """Seconds to keep the finished job, when that is less than the overlord would."""
    pool: str = ""
    """Names the pool whose calls these are. Only they may run in the runners that run them."""
    command: tuple[str, ...] = ()
    """The words that the user typed, to show. Empty in the script form. `args` has the plan."""
    shell: bool = False
    """`command` is one string for the shell."""
    format: str = ""
    """The `--format` that the job was given, which `hive result` uses unless it has its own."""
    output: tuple[str, ...] | None = None
    """Patterns for the written files that come back. With None, all do."""
    package_plan: Digest | None = None
    """One of `blobs`. It says what is installed on the client, and which of that the job needs."""
    owner: str = ""
    """Who submitted it, as `user@host`. Empty in a job that release 0.1.0 stored."""

    @property
    def calls_functions(self) -> bool:
        return not (self.script or self.command)

    def python_on(self, offer: Offer) -> str | None:
        """The version that a drone would run the job with, if it has one that will do."""
        if not self.python:
            return offer.pythons[0] if offer.pythons else None
        # Functions declare no packages, so they need those of the drone's own interpreter.
        pythons = offer.pythons[:1] if self.calls_functions else offer.pythons
        return matching_python(self.python, pythons)


class JobRound(Structure, frozen=True):
    """What a node must know of a job to work on it. `hive retry` starts the next round."""

    spec: Spec
    round: Count = 0


class DroneValue(Structure, frozen=True):
    """A large blob that has stayed on the drone that made it. The holders may have no copy."""

    digest: Digest
    size: Count
    drone: str
    seconds: float = 0.0
    """What making it again would take, with the values that it was made from."""


_VALUE_BYTES = limits.DIGEST_BYTES + 60


def _not_on_drones(blobs: tuple[str, ...], on_drones: tuple[DroneValue, ...]) -> tuple[str, ...]:
    if not on_drones:
        return blobs
    staying = {value.digest for value in on_drones}
    return tuple([digest for digest in blobs if digest not in staying])


class Task(Structure, frozen=True):
    """One run of a script or function that a job needs: a root task, or a subtask of one."""

    id: TaskId
    args: bytes
    blobs: tuple[Digest, ...] = ()
    attempt: Count = 1
    resumed: bool = False
    """It may have run before, so its home may already know its subtasks."""
    lost_on: tuple[str, ...] = ()
    """The last few drones that vanished while they had it."""
    script: str | None = None
    """None for a root task and its copies, which take the job's script and trailing arguments."""
    options: TaskOptions | None = None
    copy: Count = 0
    """Which of its parent's `copies` this is, from 1; 0 when it is no copy."""
    muted: bool = False
    """Its output is dropped, because another copy supplies it."""
    asker: Address | None = None
    """The drone where its parent waits."""
    failed_on: tuple[str, ...] = ()
    """Drones where it has failed, sorted. Any other is preferred for its next attempt."""
    setup_failed_on: tuple[str, ...] = ()
    """Those of them where it failed for want of a package, a folder, room or data."""
    errors: Count = 0
    """Failed attempts that count against its `retries`."""
    crashes: Count = 0
    """Attempts that ended with the death of their runner."""
    generation: Count = 0
    """That of its root task. It rises when a result is lost, and has to be made again."""
    on_drones: tuple[DroneValue, ...] = ()
    """Those of its `blobs` that drones have. A subtask's are fetched from there."""

    @property
    def stored_blobs(self) -> tuple[str, ...]:
        """The others, which travel by way of the overlords."""
        return _not_on_drones(self.blobs, self.on_drones)

    @property
    def is_root(self) -> bool:
        return len(self.id) == ID_PART_BYTES

    def told_by(self, sender: str) -> "Task":
        return replace(self, asker=self.asker.told_by(sender)) if self.asker else self

    @property
    def weight(self) -> int:
        """Roughly its size on the wire."""
        size = 60 + len(self.id) + len(self.args)
        if self.blobs:
            size += limits.DIGEST_BYTES * len(self.blobs) + _VALUE_BYTES * len(self.on_drones)
        return size


class Failure(Structure, frozen=True):
    """Why a task did not succeed."""

    kind: Literal["error", "exit", "timeout", "crash", "cancelled", "hive"]
    type: str
    message: str
    traceback: str = ""
    code: int = 1
    """The exit status that the script would have had under plain Python."""
    drone: str = ""
    """Where the task failed. Empty when it failed nowhere, as when it was cancelled."""

    def fault(self, here: str = "") -> tuple[str, str, str, str, int, str]:
        """As `tasksupport` describes a failure. The drone is left out if it is `here`."""
        drone = "" if self.drone == here else self.drone
        return self.kind, self.type, self.message, self.traceback, self.code, drone


class EarlierOutput(Structure, frozen=True):
    """The part of an attempt's output that came before the checkpoint that a task went on from."""

    origin: str
    """That of the records which hold it."""
    attempt: Count
    size: Count
    """Bytes from the start, of both streams together."""


class Outcome(Structure, frozen=True):
    """How a task ended: with a result, or with a failure."""

    id: TaskId
    value: bytes = b""
    """The result, or with a failure the exception. Empty when there is none."""
    blobs: tuple[Digest, ...] = ()
    failure: Failure | None = None
    attempt: Count = 1
    seconds: float = 0.0
    on_drones: tuple[DroneValue, ...] = ()
    """Those of a subtask's `blobs` that have stayed on its drone."""
    peak_memory: Count = 0
    """The most bytes that it used, with its child processes. 0 if it was too short to measure."""
    earlier_output: tuple[EarlierOutput, ...] = ()
    """It counts as printed by this attempt."""

    @property
    def stored_blobs(self) -> tuple[str, ...]:
        """The others, which the holders store with the outcome."""
        return _not_on_drones(self.blobs, self.on_drones)

    @property
    def weight(self) -> int:
        size = 30 + len(self.id) + len(self.value)
        if self.blobs:
            size += limits.DIGEST_BYTES * len(self.blobs) + _VALUE_BYTES * len(self.on_drones)
        if self.failure:
            size += len(self.failure.message) + len(self.failure.traceback)
        return size


def best(outcomes: Iterable[Outcome]) -> Outcome:
    """Of several outcomes of one task: the first success, or else the first failure."""
    return min(outcomes, key=precedence)


def precedence(outcome: Outcome) -> int:
    """A sort key for the rule that a success beats a failure."""
    return 0 if outcome.failure is None else 1


CANCELLED = Failure("cancelled", "CancelledError", "")
"""Of a root task that its client has stopped or withdrawn."""


def setup_error(text: str) -> Failure:
    return Failure("error", "SetupError", text)


def data_lost(text: str) -> Failure:
    """The failure of a task whose data, or whose result, no node has any more."""
    return Failure("hive", "DataLost", text, code=125)


def is_data_lost(failure: Failure | None) -> bool:
    return failure is not None and (failure.kind, failure.type) == ("hive", "DataLost")
