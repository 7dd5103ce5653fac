import pytest
import trio

import hive
from tasksupport import TaskError
from tests.cluster import EXAMPLES
from tests.standing import NAPPER, napping, wait_until_gone

SQUARE = EXAMPLES / "square.py"


async def test_run_submit_map_and_share(shared):
    async with hive.open_client() as client:
        assert await client.run(SQUARE, await client.share(3)) == 9
        future = await client.submit(SQUARE, 4)
        assert (await future, await future.result(), future.done()) == (16, 16, True)
        assert not future.cancel()
        assert [n async for n in client.map(SQUARE, range(2000))] == [n * n for n in range(2000)]
        with pytest.raises(TaskError):
            await client.run(SQUARE, "x")
        with pytest.raises(TaskError):
            await anext(client.map(SQUARE, ["x"]))


async def test_a_map_is_over_after_its_error_even_if_later_results_have_come(shared):
    script = shared.script(
        "late.py",
        "import sys, time\nif sys.argv[1] == '0': time.sleep(0.5); raise ValueError",
    )
    async with hive.open_client() as client:
        results = client.map(script, range(2))
        with pytest.raises(TaskError):
            await anext(results)
        assert [n async for n in results] == []


@pytest.mark.parametrize("how", ["run", "map"])
async def test_cancelling_stops_the_task_and_keeps_the_client(shared, tmp_path, how):
    nap, mark = shared.script("nap.py", NAPPER), tmp_path / "pid"
    async with hive.open_client() as client:
        async with trio.open_nursery() as nursery:
            if how == "run":
                nursery.start_soon(client.run, nap, str(mark))
            else:
                nursery.start_soon(client.map(nap, [str(mark)]).__anext__)
            process = await trio.to_thread.run_sync(napping, mark)
            nursery.cancel_scope.cancel()
        await trio.to_thread.run_sync(wait_until_gone, process)
        assert await client.run(SQUARE, 2) == 4


async def test_leaving_a_map_early_stops_the_rest(shared, tmp_path):
    script = shared.script("some.py", "import sys\nif sys.argv[1]: import nap")
    shared.script("nap.py", NAPPER)
    async with hive.open_client() as client:
        async for _ in client.map(script, ["", str(tmp_path / "pid")]):
            process = await trio.to_thread.run_sync(napping, tmp_path / "pid")
            break
        await trio.to_thread.run_sync(wait_until_gone, process)
