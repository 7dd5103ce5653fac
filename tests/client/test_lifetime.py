"""What a client does to the program around it, from start to exit."""

import signal
import subprocess
import sys
import textwrap

import psutil
import pytest

import hive
from hive.client.api.future import stop
from hive.client.session import pinned_blobs, session
from hive.drone import caches as drone
from hive.overlord import disk as overlord
from tests.cluster import EXAMPLES, wait_for
from tests.standing import NAPPER, napping, run_program, wait_until_gone

SQUARE = str(EXAMPLES / "square.py")


def test_no_thread_process_or_file_is_left_behind(tmp_path):
    run_program(
        tmp_path,
        f"""
        import asyncio, os, pathlib, threading, psutil, trio, hive

        def blocking():
            with hive.local(1) as client:
                assert client.run({SQUARE!r}, 3) == 9

        async def beside_asyncio():
            with hive.local(1) as client:
                assert await asyncio.wrap_future(client.submit({SQUARE!r}, 3)) == 9

        async def in_trio():
            async with hive.open_client(local=True, slots=1) as client:
                assert await client.run({SQUARE!r}, 3) == 9

        def pool():
            with hive.Executor(slots=1) as executor:
                assert executor.submit(pow, 3, 2).result() == 9

        me, counts = psutil.Process(), set()
        loops = lambda: asyncio.run(beside_asyncio()), lambda: trio.run(in_trio)
        for use in (blocking, pool, *loops):
            use()
            assert threading.enumerate() == [threading.main_thread()], threading.enumerate()
            assert not me.children(recursive=True)
            assert not os.listdir(pathlib.Path(os.environ["HIVE_HOME"], "cache", "clients"))
            counts.add(me.num_fds())
        assert len(counts) == 1, counts
        """,
    )


def test_at_exit_a_client_stops_its_tasks_and_an_executor_finishes_its_own(shared, tmp_path):
    shared.script("nap.py", NAPPER)
    done = run_program(
        tmp_path,
        """
        import os, pathlib, time, hive
        client, pool = hive.connect(), hive.Executor(local=True, slots=1)
        client.submit("nap.py", os.path.abspath("pid"))
        while not os.path.exists("pid"):
            time.sleep(0.01)
        pool.submit(lambda: time.sleep(0.2) or print("finished"))
        """,
    )
    assert done.stdout == "finished\n"
    pid = int((tmp_path / "pid").read_text())
    wait_for(lambda: not psutil.pid_exists(pid))


def test_a_fork_is_refused_the_parents_client_and_does_it_no_harm(shared, tmp_path):
    run_program(
        tmp_path,
        f"""
        import os, sys, time, hive

        client, pool = hive.local(1), hive.Executor()
        results, pending = client.map({SQUARE!r}, range(3)), pool.submit(time.sleep, 0.3)
        assert next(results) == 0
        if os.fork() == 0:
            for use in (client.run, lambda s: client.map(s, []), lambda _: pool.submit(int)):
                try:
                    use({SQUARE!r})
                    os._exit(3)
                except hive.HiveError as error:
                    assert "fork" in str(error)
            with hive.connect() as own:
                assert own.run({SQUARE!r}, 5) == 25
            sys.exit()
        assert os.wait()[1] == 0
        assert (list(results), pending.result(), client.run({SQUARE!r}, 4)) == ([1, 4], None, 16)

        hold, release = os.pipe()
        if os.fork() == 0:  # it holds every pipe and socket of the embedded hive open
            os.close(release)
            os._exit(len(os.read(hold, 1)))
        client.close()
        """,
    )


@pytest.mark.parametrize(
    "body",
    [
        "hive.connect().run('nap.py', mark)",
        "with hive.local(1) as client: list(client.map('nap.py', [mark]))",
        "with hive.Executor() as pool: pool.submit(exec, nap).result()",
        "hive.Executor().submit(exec, nap).result()",
    ],
)
def test_ctrl_c_ends_the_program_and_its_task(shared, tmp_path, body):
    shared.script("nap.py", NAPPER)
    mark = str(tmp_path / "pid")
    nap = f"import sys; sys.argv = [{mark!r}]{textwrap.dedent(NAPPER)}"
    source = f"import hive\nmark, nap = {mark!r}, {nap!r}\n{body}"
    shared.script(
        "program.py", f"import signal; signal.signal(2, signal.default_int_handler)\n{source}"
    )
    with subprocess.Popen([sys.executable, "program.py"], stderr=subprocess.PIPE) as program:
        try:
            task = napping(tmp_path / "pid")
            program.send_signal(signal.SIGINT)
            errors = program.communicate(timeout=60)[1].decode()
        finally:
            program.kill()
    assert errors.count("Traceback") == 1
    assert errors.endswith("KeyboardInterrupt\n")
    wait_until_gone(task)


def test_many_large_values_pass_in_bounded_memory(shared, tmp_path):
    shared.script("echo.py", "import tasksupport as t; t.finalize(t.CurrentTask.args[0])")
    done = run_program(
        tmp_path,
        """
        import hive, psutil
        me = psutil.Process()
        with hive.connect() as client:
            client.run("echo.py", 0)
            before = peak = me.memory_info().rss
            items = (bytes([n]) * 4_000_000 for n in range(40))
            for n, value in enumerate(client.map("echo.py", items)):
                assert value == bytes([n]) * 4_000_000
                peak = max(peak, me.memory_info().rss)
        print(n + 1, peak - before)
        """,
    )
    count, growth = map(int, done.stdout.split())
    assert count == 40
    assert growth < 80_000_000


def test_a_full_cache_drops_only_the_blobs_that_nobody_needs(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(pinned_blobs, "CACHE_BYTES", 1)
    for module in (session, drone, overlord):
        monkeypatch.setattr(module, "SWEEP_SECONDS", 0.05)
    monkeypatch.setattr(session, "FRESH_SECONDS", 2.0)
    monkeypatch.setattr(drone, "SWEEP_PAUSE_SECONDS", 0.0)
    monkeypatch.setattr(drone, "FRESH_BLOB_SECONDS", 0.0)
    monkeypatch.setattr(overlord, "EXPECTED_SECONDS", 0.0)
    size = cluster.script(
        "size.py", "import tasksupport as t; t.finalize(len(*t.CurrentTask.args))"
    )
    with hive.local(1) as client:
        client.submit(cluster.script("nap.py", NAPPER), str(tmp_path / "pid"))
        kept = client.share(bytes(100_000))
        queued = client.submit(size, bytes(200_000))
        napping(tmp_path / "pid")
        dropped = client.share(bytes(300_000)).digest
        wait_for(lambda: not client._session.blobs.store.path(dropped).exists())
        for future in client._calls.pending():
            if future is not queued:
                stop(future)
        assert (queued.result(), client.run(size, kept)) == (200_000, 100_000)


def test_an_embedded_hive_refuses_what_it_can_never_run():
    with hive.local(1) as client:
        with pytest.raises(hive.HiveError, match="gpu=1, which the embedded hive does not have"):
            client.run(SQUARE, 2, needs="gpu=1")
        assert client.run(SQUARE, 2) == 4
