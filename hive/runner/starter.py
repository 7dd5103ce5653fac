"""Begins a task's own work: its script, its command, or a call that Hive 0.1.0 stored."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING

from tasksupport._pickling import NotYetDefined, load
from tasksupport._script import run_script

from .parts import RunnerParts
from .task import RunnerTask

if TYPE_CHECKING:
    from .command.start import CommandStarter

_FIRST_ROOT_TASK = bytes(8)


class TaskStarter:
    """`exit_later` has the runner replaced after the current task."""

    def __init__(self, parts: RunnerParts, exit_later: Callable[[], None]) -> None:
        self._parts = parts
        self._exit_later = exit_later

    def start(self, task: RunnerTask, main: ModuleType) -> None:
        if task.run.command:
            self._commands.start(task, main)
            return
        task.host.begin_checkpoints(task)
        if not task.path:
            _call(task)
        else:
            self._start_script(task, main)

    def _start_script(self, task: RunnerTask, main: ModuleType) -> None:
        if paths := self._parts.code.client_paths:
            with suppress(NotYetDefined):
                task.args = paths.to_drone(task.args)
        if task.id == _FIRST_ROOT_TASK and task.run.mapped:
            from .item_watch import ItemWatch

            with ItemWatch(task, self._parts) as watch:
                run_script(task, main, watch.begin)
        else:
            run_script(task, main)

    @cached_property
    def _commands(self) -> "CommandStarter":
        with self._parts.code.apart_from_users_modules():
            from .command.start import CommandStarter

        return CommandStarter(self._parts, self._exit_later)


def _call(task: RunnerTask) -> None:
    """It belongs to no pool, and brings copies of its globals."""
    sys.argv = [""]
    task.begun = True
    function, args, kwargs = task.args
    result = load(function, task.host.store)(*args, **kwargs)
    if task.result is None:
        task.finalize(result)
