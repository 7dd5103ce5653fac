"""Starts one task of a command: lays out its files, fills in its item, and runs the words."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import ModuleType

from tasksupport._pickling import load

from ...system.files import BINARY
from ..client_paths import ClientPaths
from ..parts import RunnerParts
from ..protocol import UserNotice
from ..store import LoadedAttachments
from ..task import RunnerTask
from . import program, warm_python
from .cmd_line import fill_cmd_code
from .early_exit import report_early_exits
from .environment import PYTHON_NAMES, CommandEnvironment
from .errors import CommandError
from .plan import CommandPlan, Word
from .python_line import PythonLine, read_python_line

_HANDLES_FAILURE = re.compile(r"\|\||\bif\s")
_PLAIN_PATH = re.compile(r"(?<![\w./}-])/[\w./+@%-]+")
"""One that a shell reads the same in any quotes."""
_PLAIN_CMD_PATH = re.compile(r"(?<![\w./\\-])(?:[A-Za-z]:)?[/\\][\w./\\+@~-]+")
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_LEFT_PROCESSES = (
    f"The command left processes running, which were ended {program.BACKGROUND_SECONDS} s after "
    "it. To let them finish, end it with `wait`."
)
_UNREAD_INPUT = (
    "Hive took all of its standard input for the command, which seems not to have read it. "
    "To leave that input to others, as in a `while read` loop, add `< /dev/null`."
)


class CommandStarter:
    """One for each runner. `exit_later` has the runner replaced after the current task."""

    def __init__(self, parts: RunnerParts, exit_later: Callable[[], None]) -> None:
        self._parts = parts
        self._exit_later = exit_later
        self._last_plan: tuple[bytes, CommandPlan] | None = None
        report_early_exits(parts)

    def start(self, task: RunnerTask, main: ModuleType) -> None:
        """Returns if the command succeeds. Raises CommandError, or what its Python code raises."""
        own, stored = task.arguments
        if self._last_plan is None or self._last_plan[0] != stored:
            self._last_plan = stored, CommandPlan.from_stored(load(stored, self._parts.store))
        plan = self._last_plan[1]
        with self._disk_trouble_as_setup_failure():
            environment = self._environment
            item = self._lay_out(plan, *load(own, self._parts.store))
        task.host.begin_checkpoints(task)
        words, variables = plan.fill(item, int.from_bytes(task.id[:8]) + 1)
        if paths := self._parts.code.client_paths:
            words, variables = _redirected(words, plan, paths), paths.to_drone(variables)
        if plan.for_cmd:
            words[-1] = fill_cmd_code(_redirected_cmd_code(plan.words[-1], paths), variables)
        line = None
        if words[0] in PYTHON_NAMES:
            words[0], line = sys.executable, read_python_line(words)
        if line and line.kind == "file" and line.target == plan.script:
            line = line._replace(target=self._shipped_script(line.target, task.path))
            words[line.position] = line.target
        self._open_input(plan.stdin)
        if line and warm_python.can_run_warm(line):
            self._run_warm(task, main, line, words[line.position + 1 :])
        else:
            variables = {**environment.variables, **variables, "PWD": os.getcwd()}
            self._run_program(task, plan, words, variables)
        if plan.stdin and plan.stdin_was_piped and _is_input_unread(words):
            self._parts.pipes.report(UserNotice(task.serial, _UNREAD_INPUT, "warning"))

    @cached_property
    def _environment(self) -> CommandEnvironment:
        return CommandEnvironment(os.path.dirname(self._parts.code.root))

    @contextmanager
    def _disk_trouble_as_setup_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = f"cannot put the task's files in place: {error}"
            raise CommandError("SetupError", message, setup=True) from None

    def _lay_out(self, plan: CommandPlan, item: object = None) -> object:
        """Puts what has travelled with the item into the task's folder. Returns the item."""
        workspace = self._parts.code.workspace(0)
        loaded = item if isinstance(item, LoadedAttachments) else LoadedAttachments(item)
        for folder in (*plan.folders, *loaded.folders):
            workspace.place_folder(folder)
        for name, digest, mode in loaded.files:
            if name == loaded.own_file and loaded.own_content is not None:
                source = self._environment.keep_input(loaded.own_content)
            else:
                source = self._parts.store.to_read(digest)
            try:
                path = workspace.place(name, source, mode)
            except ValueError:
                advice = "Start the job from a folder that holds it, or name it with --files"
                raise CommandError("BadItem", f"{name} is outside the job. {advice}") from None
            if name == loaded.own_file:
                loaded = loaded._replace(item=path if self._parts.cwd else name)
        return loaded.item

    def _shipped_script(self, typed: str, shipped: str) -> str:
        """The path as it was typed, unless that does not lead to the file that has shipped."""
        if os.path.isabs(typed) or self._parts.cwd or not os.path.exists(typed):
            return shipped
        return typed if os.path.samefile(typed, shipped) else shipped

    def _open_input(self, blob: str | None) -> None:
        """The runner puts its own, empty input back after the task."""
        if blob is None:
            # As under nohup, reading fails, so that no command takes missing input for empty.
            opened = os.open(os.devnull, os.O_WRONLY)
        elif blob:
            opened = os.open(self._parts.store.to_read(blob), os.O_RDONLY | BINARY)
        else:
            return
        os.dup2(opened, 0)
        os.close(opened)

    def _run_program(
        self, task: RunnerTask, plan: CommandPlan, words: list[str], variables: dict[str, str]
    ) -> None:
        if plan.shell and words[0] == "bash":
            variables["BASH_ENV"] = self._environment.bash_setup
        code, left_processes = program.run_program(words, variables)
        if left_processes:
            self._exit_later()
            self._parts.pipes.report(UserNotice(task.serial, _LEFT_PROCESSES, "warning"))
        # A pipeline that lacks a program can still exit with 0, and would be wrong on this drone.
        missing = plan.shell and self._environment.take_missing_program()
        if missing and (code == program.NOT_FOUND or not _HANDLES_FAILURE.search(words[2])):
            raise program.not_found(missing)
        if code:
            raise program.error_of(code)

    def _run_warm(
        self, task: RunnerTask, main: ModuleType, line: PythonLine, arguments: list[str]
    ) -> None:
        shipped = self._parts.code
        # The user's modules start afresh, since they may read sys.argv as they are imported.
        shipped.forget_imports(0)
        task.modules_before = len(sys.modules)
        os.environ.update(self._environment.changes, PWD=os.getcwd())
        first = warm_python.first_on_path(line)
        rest = sys.path if sys.path[0] in shipped.shipped_path else sys.path[1:]
        sys.path = [first, *(entry for entry in rest if entry != first)]
        task.args = tuple(arguments)
        if not os.path.abspath(first).startswith(shipped.root):
            self._exit_later()  # What it imports from the drone's own folder would stay loaded.
        code = warm_python.prepare_main(line, arguments, main)
        task.path = os.path.normpath(getattr(main, "__file__", None) or os.path.abspath("-c"))
        is_standard = task.path.startswith(_STANDARD_LIBRARY) and "-packages" not in task.path
        if not (task.path.startswith(shipped.root) or is_standard):
            self._exit_later()  # An installed tool, such as pytest, expects to run only once.
        task.begun = True
        exec(code, vars(main))


def _redirected(words: list[str], plan: CommandPlan, paths: ClientPaths) -> list[str]:
    """Absolute paths into the user's project become those of its copy."""

    def in_code(found: re.Match[str]) -> str:
        copy: str = paths.to_drone(found[0])
        return copy if _PLAIN_PATH.fullmatch(copy) else found[0]

    if plan.shell:
        return [*words[:2], _PLAIN_PATH.sub(in_code, words[2])]
    return [word if word == plan.script else paths.to_drone(word) for word in words]


def _redirected_cmd_code(code: Word, paths: ClientPaths) -> Word:
    def redirect(found: re.Match[str]) -> str:
        copy: str = paths.to_drone(found[0])
        return copy if _PLAIN_CMD_PATH.fullmatch(copy) else found[0]

    return tuple(_PLAIN_CMD_PATH.sub(redirect, p) if isinstance(p, str) else p for p in code)


def _is_input_unread(words: list[str]) -> bool:
    """Opening /dev/stdin anew leaves no trace, so a command that names it counts as reading."""
    try:
        return os.lseek(0, 0, os.SEEK_CUR) == 0 and "/dev/stdin" not in " ".join(words)
    except OSError:  # the task has closed it
        return False
