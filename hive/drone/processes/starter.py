"""Starts a runner's process: as a fork where that is safe, and otherwise as a new Python."""

from collections import deque
from pathlib import Path

import trio

from hive.drone.processes.forks import ForkedProcess, ForkServer
from hive.drone.processes.launch import RunnerFolders
from hive.drone.processes.pipes import RunnerPipes
from hive.runner.client_packages import FOLDER_VARIABLE
from hive.system.child_processes import start_process
from hive.system.forking import CAN_FORK
from hive.system.process_tree import ProcessTree
from hive.system.runner_mark import MARK

_OWN_VARIABLES = (MARK, FOLDER_VARIABLE)
"""They differ from runner to runner, and Python does not need them to start."""
_NO_RUNNER = 0
_REFUSALS_KEPT = 32
_FORKS_DURING_A_START = 8
"""About as many quick, isolated tasks as end while a server starts."""

_Kind = tuple[Path, frozenset[tuple[str, str]]]
"""An interpreter and its variables. Runners of one kind can be forks of one server."""


class ProcessStarter:
    """Keeps a fork server for each kind of runner that is being started.

    The newest stays while the drone is idle, so that the next job need not wait for Python.
    """

    def __init__(self, nursery: trio.Nursery, folders: RunnerFolders) -> None:
        self._nursery = nursery
        self._folders = folders
        self._servers: dict[ForkServer, _Kind] = {}
        self._refused: deque[_Kind] = deque(maxlen=_REFUSALS_KEPT)

    async def start(
        self,
        runner: int,
        python: Path,
        env: dict[str, str],
        arguments: list[str],
        pipes: RunnerPipes,
        tree: ProcessTree,
    ) -> trio.Process | ForkedProcess:
        folder, ends = self._folders.folder_of(runner), pipes.runner_ends
        own, kind = _own_variables(env), _kind_of(python, env)
        if _may_fork(env) and kind not in self._refused:
            fds = [pipes.runner_stdout, pipes.runner_stderr, *ends]
            if forked := await self._server(kind).fork(str(folder), own, arguments, fds):
                tree.adopt(forked.pid)
                return forked
        command = [*self._folders.command(python), ",".join(map(str, ends)), *arguments]
        output = pipes.runner_stdout, pipes.runner_stderr
        return await start_process(tree, command, env, folder, output, ends)

    def prepare_for(self, python: Path, env: dict[str, str]) -> None:
        """Starts a server for runners that are likely to be asked for."""
        if _may_fork(env) and not self._servers:
            self._server(_kind_of(python, env))

    async def aclose(self) -> None:
        """Call when every runner has ended."""
        for server in list(self._servers):
            await server.aclose()

    def _server(self, kind: _Kind) -> ForkServer:
        """The oldest that can still fork. The next is started in time to take over from it."""
        usable = [each for each, its in self._servers.items() if each.forks_left and its == kind]
        if sum(each.forks_left for each in usable) <= _FORKS_DURING_A_START:
            for older in self._servers:
                older.on_newer_server()
            usable.append(server := ForkServer())
            self._servers[server] = kind
            self._nursery.start_soon(self._run, server, kind)
        return usable[0]

    async def _run(self, server: ForkServer, kind: _Kind) -> None:
        python, variables = kind
        env = dict(variables) | {MARK: self._folders.mark(_NO_RUNNER)}
        try:
            await server.run(self._folders.command(python), env, self._folders.path)
        finally:
            del self._servers[server]
        if server.refused:
            self._refused.append(kind)


def _own_variables(env: dict[str, str]) -> dict[str, str]:
    return {name: env[name] for name in _OWN_VARIABLES if name in env}


def _kind_of(python: Path, env: dict[str, str]) -> _Kind:
    return python, frozenset(env.items() - _own_variables(env).items())


def _may_fork(env: dict[str, str]) -> bool:
    """Forks have their server's hash seed, so a job that asks for random ones gets no forks."""
    return CAN_FORK and env.get("PYTHONHASHSEED") != "random"
