"""What users are told when memory runs short."""

from hive.drone.core.memory.budget import MemoryBudget
from hive.limits import MIB
from hive.sizes import size_text
from hive.wire.tasks import Failure

_BY_KERNEL = "the kernel's out-of-memory killer"


def over_limit(size: int, limit: int) -> Failure:
    """`size` is the most that was measured. A cgroup stops the task before it passes `limit`."""
    reached = f"reached {size_text(size)}, over" if size > 1.05 * limit else "needed more than"
    return _out_of_memory(
        f"the task {reached} its limit of {size_text(limit)}, and was stopped. "
        "Raise --memory (memory= in Python), or leave it out"
    )


def too_large(size: int, drone: str, budget: MemoryBudget, by_kernel: bool) -> Failure:
    ended = f"was stopped at {size_text(size)}"
    if by_kernel:  # It may have grown too quickly to be measured.
        measured = f" after it had reached {size_text(size)}" * (2 * size > budget.exact_room)
        ended = f"was ended by {_BY_KERNEL}{measured}"
    advice = "Make the task smaller, or add a drone with more memory"
    if size < budget.room and not by_kernel:
        advice += f". If {budget.room // MIB} MiB is enough, --memory {budget.room // MIB}M keeps "
        advice += "other tasks out of its way"
    return _out_of_memory(
        f"the task {ended}, since drone {drone} has only "
        f"{size_text(budget.exact_room)} for tasks ({_why_so_little(budget)}). {advice}"
    )


def stopped(size: int, drone: str, budget: MemoryBudget, by_kernel: bool) -> str:
    ended = f"{_BY_KERNEL} ended one" if by_kernel else f"it stopped one at {size_text(size)}"
    return (
        f"drone {drone} has {size_text(budget.exact_room)} for tasks and ran short, so {ended}. "
        "That task will run again, with more room. --memory SIZE reserves room from the start"
    )


def waiting(wanted: int, budget: MemoryBudget, waiting_tasks: int) -> str:
    why = f"other programs on its machine leave only {size_text(budget.room)}"
    if wanted <= budget.room:
        holders = "a waiting task" if waiting_tasks == 1 else f"{waiting_tasks:,} waiting tasks"
        why = f"too much of its {size_text(budget.room)} is held by {holders}"
    return f"waiting for {size_text(wanted)} of memory, since {why}"


def _why_so_little(budget: MemoryBudget) -> str:
    if budget.exact_room < budget.offered:
        return f"it offers {size_text(budget.offered)}, but other programs use the rest"
    return f"see `hive drone --memory`; its machine has {size_text(budget.load.total_memory)}"


def _out_of_memory(text: str) -> Failure:
    return Failure("crash", "OutOfMemory", text, code=137)
