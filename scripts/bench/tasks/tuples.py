import time

from tasksupport import CurrentTask, finalize, space, spawn


def cycle(n):
    with space.fin("counter", int) as (_, count):
        space.fout("counter", count + 1)


def read(n):
    assert space.frd("stored", n, float)[2] == n


def subtask(n):
    assert spawn("echo.py", n).result() == n


def subtask_apart(n):
    assert spawn("echo.py", n).result(timeout=60) == n  # a timeout keeps it off this stack


def seconds_each(action):
    action(0)
    start = time.perf_counter()
    for n in range(repeats):
        action(n)
    return (time.perf_counter() - start) / repeats


repeats, stored = CurrentTask.args
space.fout("counter", 0)
start = time.perf_counter()
for n in range(stored):
    space.fout("stored", n, float(n))
space.frd("counter", 0)
times = {"fout": (time.perf_counter() - start) / stored}
times |= {each.__name__: seconds_each(each) for each in (cycle, read, subtask, subtask_apart)}
assert space.scan("counter", int) == [("counter", repeats + 1)]
finalize(times)
