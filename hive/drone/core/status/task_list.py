"""Lists the tasks that a drone is running, when somebody asks. It costs nothing until then."""

from collections.abc import Iterator
from typing import Literal

from msgspec.structs import replace

from hive.drone.core.context import DroneContext
from hive.drone.core.runner import Runner, Usage
from hive.wire.messages import ListedTask, ListTasks, TaskList


def list_tasks(context: DroneContext, request: ListTasks) -> TaskList:
    """Keeps within `request.room`, by leaving out the longest arguments, and then whole tasks."""
    tasks = [
        task
        for runner in context.runners.busy.values()
        if runner.job and runner.job.id.startswith(request.jobs)
        for task in _tasks_of(runner, context.uplink.name, context.world.now())
    ]
    tasks.sort(key=lambda task: task.state == "waiting")
    kept, room = [], request.room
    for task in tasks:
        if (size := task.weight - len(task.args)) > room:
            break
        room -= size
        kept.append(task)
    kept.sort(key=lambda task: len(task.args))
    for index, task in enumerate(kept):
        if len(task.args) > room:
            kept[index] = replace(task, args=b"")
        room -= len(kept[index].args)
    return TaskList(request.request, tuple(kept), len(tasks) - len(kept))


def _tasks_of(runner: Runner, drone: str, now: float) -> Iterator[ListedTask]:
    """What the process uses is put down to the task on top of its stack."""
    top, bottom = runner.top(), runner.bottom()
    for local in (bottom, *runner.inline.values()):
        if local is None or local.gone:
            continue
        task, spec = local.task, local.job.spec
        usage = runner.usage if local is top else Usage()
        yield ListedTask(
            job=local.job.id,
            owner=spec.owner,
            title=spec.title,
            task=task.id,
            script=task.script or "",
            is_call=task.script is None and spec.calls_functions,
            args=task.args,
            drone=drone,
            state=_state(runner) if local is top else "waiting",
            attempt=task.attempt,
            seconds=now - (runner.since if local is bottom else local.inline_since),
            cpu=usage.cpu,
            memory=usage.memory,
            progress=local.progress,
        )


def _state(runner: Runner) -> Literal["starting", "running", "waiting", "suspended"]:
    if runner.suspended:
        return "suspended"
    return "waiting" if runner.waiting else "running" if runner.ready else "starting"
