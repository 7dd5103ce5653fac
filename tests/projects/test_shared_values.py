"""What a drone deletes, and what it keeps, when a task with large values has succeeded."""

import json
from contextlib import suppress

from hive import settings
from tests.cluster import wait_for


def test_a_value_that_a_module_has_shared_outlasts_its_task(cluster):
    cluster.grow(1, 1)
    cluster.script("table.py", "import tasksupport\nTABLE = tasksupport.share(bytes(2_000_000))")
    script = cluster.script(
        "main.py",
        """
        from tasksupport import CurrentTask, finalize, share, spawn

        if CurrentTask.args:
            finalize(sum(map(len, CurrentTask.args)))
        else:
            from table import TABLE

            size = spawn("main.py", TABLE, share(bytes(3_000_000))).result()
            finalize([size, CurrentTask.attempt])
        """,
    )

    def megabytes_in_cache():
        sizes = set()
        for file in settings.folders().cache.glob("blobs/[!.]*"):
            with suppress(FileNotFoundError):
                sizes.add(file.stat().st_size // 10**6)
        return sizes - {0}

    for _ in range(2):
        assert json.loads(cluster.run("run", script).stdout) == [5_000_000, 1]
        wait_for(lambda: 3 not in megabytes_in_cache(), "the other value to be deleted")
        assert megabytes_in_cache() == {2}
