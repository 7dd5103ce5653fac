"""Programs that use the tuple space, and give the same result under plain Python and on a hive."""

import textwrap

HEAD = """\
import sys, threading, time
from tasksupport import CurrentTask, TaskError, as_completed, finalize, share, space, spawn
from tasksupport.space import fin, fout, frd, scan

role, *args = CurrentTask.args or ["main"]

def error_of(action):
    try:
        action()
    except Exception as error:
        return type(error).__name__, str(error)
"""

PROGRAMS = {
    "ways of leaving a block": (
        """
        def leave(how):
            for _ in range(1):
                with fin("in", how):
                    fout("out", how)
                    if how == "break": break
                    if how == "return": return
                    if how == "raise": raise KeyError
                    if how == "exit": sys.exit(3)

        if role == "main":
            for how in ("end", "break", "return", "raise", "exit"):
                fout("in", how)
                error_of(spawn("main.py", "leave", how).result)
            finalize([[how for _, how in scan(side, str)] for side in ("in", "out")])
        else:
            leave(*args)
        """,
        [["raise", "exit"], ["end", "break", "return"]],
    ),
    "a block's tuple and fouts are hidden until it ends": (
        """
        fout("a", 1)
        with fin("a", int):
            fout("a", 2)
            inside = scan("a", int), error_of(lambda: frd("a", int, timeout=0.05))
        finalize([inside, scan("a", ...)])
        """,
        [[[], ["TimeoutError", "No tuple matched ('a', int) within 0.05 s."]], [["a", 2]]],
    ),
    "nested blocks end one by one": (
        """
        for name in "abcd":
            fout(name)
        def fails_after_the_inner_block():
            with fin("a"):
                fout("of a")
                with fin("b"):
                    fout("of b")
                frd("of b")
                raise KeyError
        error_of(fails_after_the_inner_block)
        with fin("c"), fin("d"):
            fout("of c and d")
        finalize(sorted(name for (name,) in scan(str)))
        """,
        ["a", "of b", "of c and d"],
    ),
    "the match that was handed out least comes first": (
        """
        for n in range(3):
            fout("n", n)
        fout("n", 0)
        order = [frd("n", int)[1] for _ in range(6)]
        with fin("n", int) as (_, n):
            finalize([order, n, len(scan("n", 0))])
        """,
        [[0, 1, 2, 0, 0, 1], 2, 2],
    ),
    "three workers and a farmer that feed each other": (
        """
        if role == "main":
            workers = [spawn("main.py", "worker") for _ in range(3)]
            total = 0
            for n in range(20):
                fout("job", n)
                with fin("square", n, int) as (_, _, square):
                    total += square
            fout("job", None)
            finalize([total, sum(each.result() for each in as_completed(workers))])
        else:
            done = 0
            while True:
                with fin("job", int | None) as (_, n):
                    fout(*(("job", None) if n is None else ("square", n, n * n)))
                if n is None:
                    break
                assert CurrentTask.args == ("worker",) and sys.modules["__main__"].role == "worker"
                done += 1
            finalize(done)
        """,
        [2470, 20],
    ),
    "a counter that subtasks and their threads share": (
        """
        def count():
            for _ in range(10):
                with fin("count", int) as (_, n):
                    time.sleep(0.07 * (n % 20 == 0))  # long enough for another task to get a turn
                    assert CurrentTask.args == (role, *args)
                    fout("count", n + 1)

        if role == "main":
            fout("count", 0)
            for each in as_completed([spawn("main.py", "counter", k) for k in range(3)]):
                each.result()
            finalize(scan("count", int))
        else:
            threads = [threading.Thread(target=count) for _ in range(2)]
            for each in threads: each.start()
            for each in threads: each.join()
        """,
        [["count", 60]],
    ),
    "a thread may still bring the tuple": (
        """
        threading.Timer(1.3, fout, ["late"]).start()
        finalize(frd("late"))
        """,
        ["late"],
    ),
    "a timeout may still bring the tuple": (
        """
        if role == "main":
            spawn("main.py", "child")
            finalize(frd("late"))
        else:
            error_of(lambda: frd("never", timeout=1.3))
            fout("late")
        """,
        ["late"],
    ),
    "a task that polls lets others run": (
        """
        if role == "main":
            children = [spawn("main.py", "child", n) for n in range(3)]
            while len(scan("here", int)) < 3:
                time.sleep(0.01)
            fout("go")
            while not all(child.done() for child in children):
                pass
            finalize(len(scan(...)))
        else:
            fout("here", *args)
            while error_of(lambda: frd("go", timeout=0)):
                pass
        """,
        1,
    ),
    "a worker that always finds work lets others go on": (
        """
        if role == "main":
            spawn("main.py", "worker")
            finalize(frd("begun"))
            fout("work", "stop")
        else:
            fout("work", "more")
            fout("begun")
            order = "more"
            while order == "more":
                with fin("work", str) as (_, order):
                    fout("work", order)
        """,
        ["begun"],
    ),
    "a deadlock names the patterns": (
        """
        if role == "main":
            children = [spawn("main.py", "child", n) for n in range(2)]
            errors = [error_of(child.result)[1] for child in children]
            finalize([all(f"('key', {n}, int | str, ...)" in e for n in (0, 1)) for e in errors])
        else:
            frd("key", args[0], int | str, ...)
        """,
        [True, True],
    ),
    "a cancelled subtask's tuple goes back": (
        """
        if role == "main":
            fout("prize")
            child = spawn("main.py", "child")
            frd("taken")
            assert child.cancel()
            finalize([frd("prize"), scan("dropped")])
        else:
            fout("ready")
            with fin("prize"):
                fout("dropped")
                with fin("ready"):
                    fout("taken")
                frd("never")
        """,
        [["prize"], []],
    ),
    "a subtask that runs again repeats no fout and drops none": (
        """
        if role == "main":
            fout("job", 1)
            fout("job", 2)
            spawn("main.py", "child", retries=1).result()
            finalize(sorted(scan(str, int)))
        else:
            fout("same", 0)
            fout("attempt", CurrentTask.attempt)
            with fin("job", int):
                fout("tick", 0)
            assert CurrentTask.attempt == 2
            fout("same", 0)
        """,
        [["attempt", 1], ["attempt", 2], ["same", 0], ["same", 0], ["tick", 0], ["tick", 0]],
    ),
    "a subtask that goes on from a checkpoint repeats no fout and drops none": (
        """
        if role == "main":
            finalize([spawn("main.py", "child", retries=1).result(), len(scan("tick"))])
        else:
            first = CurrentTask.restore(0)
            for step in range(first, 6):
                fout("tick")
                if step == 1:
                    CurrentTask.checkpoint(2)
                assert (step, CurrentTask.attempt) != (3, 1)
            with fin("tick"):
                finalize([first, error_of(lambda: CurrentTask.checkpoint(6))[0]])
        """,
        [[2, "RuntimeError"], 5],
    ),
    "large, shared and the script's own values": (
        """
        class Part:
            def __init__(self, data):
                self.data = data

        class Wheel(Part):
            pass

        if role == "main":
            fout("whole", Wheel(bytes(3_000_000)), share(b"x" * 100_000))
            spawn("main.py", "child", isolate=True).result()
            size = sum(len(piece) for *_, piece in scan("piece", int, bytes))
            finalize([size, frd(b"y" * 99_999, int)[1]])
        else:
            with fin("whole", Part, ...) as (_, wheel, shared):
                for n in range(100):
                    fout("piece", n, wheel.data[:30_000])
                fout(b"y" * 99_999, len(shared))
        """,
        [3_000_000, 100_000],
    ),
    "a subtask that ends with no ordinary exception": (
        """
        if role == "main":
            child = spawn("main.py", "child")
            frd("begun")
            fout("go on")
            finalize(error_of(child.result))
        else:
            fout("begun")
            frd("go on")
            raise GeneratorExit("as asyncio.CancelledError")
        """,
        ["TaskError", "GeneratorExit: as asyncio.CancelledError"],
    ),
    "another process is refused": (
        """
        import os
        fout("a")
        if (pid := os.fork()) == 0:
            os._exit("own process" in error_of(lambda: fout("b"))[1])
        finalize(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        """,
        1,
    ),
}


def write(folder, source):
    (folder / "main.py").write_text(HEAD + textwrap.dedent(source))
