"""Which task this process is in. Kept apart so that any module can ask without a cycle."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tasksupport._task import RunningTask

task: "RunningTask | None" = None
