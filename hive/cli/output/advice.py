"""What to do about errors that a script meets as a task, but not under plain Python."""

import os
import re
import shlex

from hive.wire.tasks import Failure

# The wording of open(), and that of NumPy's readers.
_MISSING_FILE = re.compile(r"""\[Errno 2\] [^:]*: ['"](.+)['"]|(.+) not found\.""")


def advise(failure: Failure, mapped: bool) -> str:
    """A sentence for the user, or an empty string."""
    if failure.type == "FileNotFoundError":
        return _for_a_file(failure.message)
    if failure.type == "ModuleNotFoundError":
        return (
            "a drone lacks that module: install its package on this machine, and it follows the "
            "job. If the script has a `# /// script` header (PEP 723) or the job a --packages "
            "file, name it there; with --packages drone, install it on the drones. Ship a module "
            "of your own with --dep PATH"
        )
    if mapped and failure.type == "IndexError" and "argv[" in failure.traceback:
        return (
            "sys.argv has the item only if it is a string or a number: "
            "any item, a CSV row too, is tasksupport.CurrentTask.args[0]"
        )
    return ""


def advise_on_stderr(printed: bytes) -> str:
    """For a task that has failed after it printed this."""
    if b"Bad file descriptor" not in printed:
        return ""
    return (
        "a command on the hive cannot read this terminal or an idle pipe: give it its input with "
        "`< FILE` or `cat | hive run ...`, or none with `< /dev/null`"
    )


def _for_a_file(message: str) -> str:
    found = _MISSING_FILE.fullmatch(message)
    path = found and (found[1] or found[2])
    if not (path and os.path.exists(path)):
        return ""
    how = ", and open it by a relative path" if os.path.isabs(path) else ""
    return (
        f"{path} is here, but a task has only the files that were shipped: "
        f"put `--dep {shlex.quote(path)}` before the script's name{how}"
    )
