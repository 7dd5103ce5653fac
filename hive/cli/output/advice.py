"""What to do about errors that a script meets as a task, but not under plain Python."""

import glob
import json
import os
import re
from collections.abc import Iterable, Iterator

from hive.bundle.missed_files import missed_path, spelling_advice
from hive.system.console import NO_INPUT, quote_word
from hive.system.paths import decode_name
from hive.wire.records import Output
from hive.wire.tasks import Failure

_KEPT_BYTES = 8192
OFTEN_MISPLACED = (
    *("--format", "--out-dir", "--in-place", "--output", "--resume", "--detach", "--local"),
    *("--grid", "--dep", "--env", "--retries", "--timeout", "--cpus", "--memory", "--needs"),
)
"""Options of Hive's that people add at the end of a line, where the program gets them."""
_REFUSED_OPTION = re.compile(
    r"(?:unrecognized|unrecognised|unknown|no such|invalid|unexpected) (?:option|argument|flag)"
    rf".*?(?<![\w-])({'|'.join(OFTEN_MISPLACED)})(?![\w-])",
    re.IGNORECASE,
)


def advise(failure: Failure, mapped: bool) -> str:
    """A sentence for the user, or an empty string."""
    if failure.type == "ModuleNotFoundError":
        return (
            "a drone lacks that module. Unless a notice above says why, install its package on "
            "this machine, and it follows the job. With a `# /// script` header (PEP 723) or a "
            "--packages file, name it there; with --packages drone, install it on the drones. "
            "Ship a module of your own with --dep PATH"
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
        f"`< FILE` or `cat | hive run ...`, or none with `{NO_INPUT}`"
    )


class StderrAdvice:
    """Looks at the end of what tasks have printed to stderr, since a program says it only there."""

    def __init__(self) -> None:
        self._printed = b""

    def note(self, outputs: Iterable[Output]) -> None:
        for output in outputs:
            self._add(output.stream, output.data)

    def noting(self, pieces: Iterable[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
        """Passes on each piece of output with its stream."""
        for stream, data in pieces:
            self._add(stream, data)
            yield stream, data

    def _add(self, stream: int, data: bytes) -> None:
        if stream == 2:
            self._printed = (self._printed + data[-_KEPT_BYTES:])[-_KEPT_BYTES:]

    def after(self, failure: Failure, input_: str = "null") -> str:
        """A sentence for the user, or an empty string. `input_` is the task's item, as JSON."""
        printed, self._printed = self._printed, b""
        text = f"{decode_name(printed)}\n{failure.message}"
        if refused := _REFUSED_OPTION.search(text):
            return f"if {refused[1]} was meant for Hive, put it before the script or command"
        if not (path := missed_path(text)):
            return ""
        if input_.startswith('"') and json.loads(input_) == path and os.path.isfile(path):
            folder, extension = os.path.dirname(path), os.path.splitext(path)[1]
            pattern = os.path.join(glob.escape(folder), f"*{glob.escape(extension)}")
            return (
                f"the item {path} is a file here, but only its name was sent. To send each file "
                f"with its task, take the items from --files, as in `--files {quote_word(pattern)}`"
            )
        how = ", and open it by a relative path" if os.path.isabs(path) else ""
        return spelling_advice(path) or (
            f"{path} is here, but a task has only the files that were shipped: "
            f"put `--dep {quote_word(path)}` before the script or command{how}"
        )
