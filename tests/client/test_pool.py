"""The first tests run against multiprocessing.Pool too, which is what defines the behaviour."""

import itertools
import math
import multiprocessing
import operator
import os
import time

import pytest

import hive
from tests.standing import napping, wait_until_gone


def waits_for(gate):
    """Arguments of `exec` for a call that runs until the file exists."""
    return f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)", {}


@pytest.fixture(params=["whole hive", "two workers", "multiprocessing"])
def pool(request, shared, few_local_modules):
    if request.param == "multiprocessing":
        made = multiprocessing.get_context("forkserver").Pool(2)
    else:
        made = hive.Pool(2 if request.param == "two workers" else None)
    with made:
        yield made


def test_it_behaves_as_a_multiprocessing_pool(pool, tmp_path):
    assert pool.apply(int, ["11"], {"base": 2}) == 3
    assert pool.map(abs, range(-50, 0)) == list(range(50, 0, -1))
    assert pool.map(list, [[1], [2, 3], []], chunksize=2) == [[1], [2, 3], []]
    assert pool.starmap(pow, ([n, 2] for n in range(9))) == [n * n for n in range(9)]
    assert pool.map(abs, []) == list(pool.imap(abs, [])) == []
    assert list(pool.imap(abs, iter(range(-9, 0)), 4)) == list(range(9, 0, -1))
    assert sorted(pool.imap_unordered(operator.neg, range(9), 2)) == list(range(-8, 1))

    told = []
    assert pool.map_async(abs, [-1, -2], callback=told.append).get() == told[0] == [1, 2]
    failing = pool.starmap_async(divmod, [(1, 1), (1, 0)], error_callback=told.append)
    failing.wait()
    assert failing.ready() and not failing.successful() and type(told[1]) is ZeroDivisionError
    with pytest.raises(ZeroDivisionError):
        failing.get()

    results = pool.imap(math.sqrt, (36 // n for n in (9, -1, 4, 0)))
    assert next(results) == 2
    with pytest.raises(ValueError):
        next(results)
    assert results.next(60) == 3
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert list(results) == []

    code, names = waits_for(tmp_path / "gate")
    slow = pool.apply_async(exec, (code, names))
    with pytest.raises(multiprocessing.TimeoutError):
        slow.get(0.01)
    with pytest.raises(ValueError, match="not ready"):
        slow.successful()
    with pytest.raises(ValueError, match="still running"):
        pool.join()
    unread = pool.imap(os.mkdir, (time.sleep(0.02) or tmp_path / f"made-{n}" for n in range(3)))
    pool.close()
    with pytest.raises(ValueError, match="not running"):
        pool.map(abs, [1])
    (tmp_path / "gate").touch()
    pool.join()
    assert slow.successful() and (tmp_path / "made-2").exists()
    assert list(unread) == [None] * 3


def test_terminate_stops_running_calls_and_wakes_those_who_wait(shared, few_local_modules):
    mark = shared.folder / "mark"
    with hive.Pool(1, os.putenv, ("MARK", str(mark))) as pool:
        nap = 'echo $$ > "$MARK.new"; mv "$MARK.new" "$MARK"; sleep 300'
        running = pool.apply_async(os.system, [nap])
        endless = pool.imap(abs, itertools.count())
        process = napping(mark)
    pool.join()
    wait_until_gone(process)
    for wait in (running.get, endless.next):
        with pytest.raises(hive.HiveError, match=r"closed|terminated"):
            wait()
