"""Answers a runner that asks for a package. hive/runner/client_packages.py is the other side."""

import marshal
import os
from pathlib import Path

from hive.drone.interpreter import Interpreter, ModuleIndex
from hive.runner.client_packages import INDEX, REQUESTS
from hive.system.child_processes import LineReceiver, open_receiver
from hive.system.files import rename


def open_requests(folder: Path, index: ModuleIndex) -> LineReceiver:
    folder.mkdir()
    (folder / INDEX).write_bytes(marshal.dumps(tuple(index), 4))
    return open_receiver(folder / REQUESTS)


async def answer_requests(requests: LineReceiver, folder: Path, interpreter: Interpreter) -> None:
    """Ends only by an error. A task is then left waiting for its answer."""
    while True:
        for line in await requests.receive():
            match line.split():
                case [name, package, for_library] if "/" not in name:
                    found = await interpreter.provide(package, for_library == "1")
                    (folder / "draft").write_bytes(os.fsencode(found))
                    rename(folder / "draft", folder / name)
