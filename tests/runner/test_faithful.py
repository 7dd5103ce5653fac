"""Each script must do on a warm runner, twice over, what it does under plain Python."""

import pytest

POOL = """
    import multiprocessing, dataclasses
    @dataclasses.dataclass
    class Box:
        n: int
    def square(box):
        return Box(box.n ** 2)
    if __name__ == "__main__":
        multiprocessing.set_start_method({!r})
        with multiprocessing.Pool(2) as pool:
            print(pool.map(square, [Box(2), Box(3)]) == [Box(4), Box(9)])
"""

SCRIPTS = {
    "names": """
        "A docstring."
        import os, sys
        print(sorted(globals()), __name__, __doc__, __spec__, __package__, type(__builtins__))
        print(sys.argv[1:], sys.argv[0] == __file__, sys.path[0] == os.path.dirname(__file__))
        print(sys.modules["__main__"].__dict__ is globals(), os.getcwd() == sys.path[0])
        print(repr(sys.stdin.read()), sys.stdout.name, sys.stdout.fileno(), sys.stdout.encoding)
        print(open(__file__).fileno(), sys.getrecursionlimit())
    """,
    "annotations": "import sys; n: int = 1; print(sys.modules[__name__].__annotations__)",
    "argparse": "import argparse; argparse.ArgumentParser().parse_args()",
    "exit with a code": "import sys; print('before'); sys.exit(3)",
    "exit with words": "import sys; sys.exit('no good')",
    "exit with success": "exit()",
    "atexit": """
        import atexit
        atexit.register(print, "second")
        atexit.register(lambda: print("first"))
        atexit.unregister(atexit.register(exit))
    """,
    "logging": """
        import logging
        logging.basicConfig(level=logging.INFO, format="root %(message)s")
        logging.getLogger("app").addHandler(logging.StreamHandler())
        logging.getLogger("app").info("once each")
    """,
    "threads outlast the script": """
        import threading, time
        threading.Thread(target=lambda: (time.sleep(0.05), print("late"))).start()
    """,
    "daemon threads do not": """
        import threading, time
        def spin():
            while True:
                time.sleep(0.001)
        threading.Thread(target=spin, daemon=True).start()
    """,
    "pools left open": """
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
        if __name__ == "__main__":
            processes, threads = ProcessPoolExecutor(1), ThreadPoolExecutor()
            print(processes.submit(abs, -1).result(), threads.submit(abs, -2).result())
    """,
    "fork pool": POOL.format("fork"),
    "spawn pool": POOL.format("spawn"),
    "forkserver pool": POOL.format("forkserver"),
    "manager left open": """
        import multiprocessing
        if __name__ == "__main__":
            manager = multiprocessing.Manager()
            print(manager.list([1]))
    """,
    "asyncio": "import asyncio; print(asyncio.run(asyncio.sleep(0, 1)))",
    "signals": """
        import signal
        print(signal.getsignal(signal.SIGUSR1), signal.getsignal(signal.SIGINT), signal.alarm(30))
        signal.signal(signal.SIGUSR1, lambda *_: print("caught"))
        signal.raise_signal(signal.SIGUSR1)
    """,
    "output from C and children": """
        import ctypes, os, sys
        os.system("echo child; echo complaint >&2")
        sys.stdout.buffer.write(b"\\xff\\xfe\\n"); sys.stdout.flush()
        ctypes.CDLL(None).printf(b"from C")
    """,
    "a fork that returns twice": """
        import os
        if pid := os.fork():
            print("child gave", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        else:
            print("in the child")
            raise SystemExit(4)
    """,
    "finalizers": """
        import os
        class Noisy:
            def __del__(self):
                print("gone", os.sep)
        noisy = Noisy()
    """,
    "warnings": "import warnings; warnings.warn_explicit('hm', UserWarning, 'f', 1)",
    "warnings as logs": """
        import logging, warnings
        logging.basicConfig(); logging.captureWarnings(True)
        warnings.warn_explicit("hm", UserWarning, "f", 1)
    """,
    "rewrapped stdout": """
        import io, sys
        sys.stdout = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-16")
        print("wide", end="")
    """,
    "latin-1 with CR LF": b"# coding: latin-1\r\nprint('\xe9')\r\n",
    "byte-order mark": b"\xef\xbb\xbfprint('\xc3\xa9')",
    "unittest": """
        import io, unittest
        class Case(unittest.TestCase):
            def test_it(self):
                print("found")
        unittest.main(argv=["x"], testRunner=unittest.TextTestRunner(io.StringIO()))
    """,
}


@pytest.mark.parametrize("name", SCRIPTS)
async def test_a_script_behaves_as_under_plain_python(rig, name):
    rig.write("my scrïpt.py", SCRIPTS[name])
    plain = rig.plain("my scrïpt.py", "a b", "7")
    for _ in range(2):
        attempt = await rig.run("my scrïpt.py", "a b", 7)
        code = attempt.done.fault[4] if attempt.done.fault else 0
        assert (attempt.output[1], attempt.output[2]) == (plain.stdout, plain.stderr)
        assert code == plain.returncode


@pytest.mark.parametrize(
    "source",
    [
        "def fail():\n    {}['key']\ntry:\n    fail()\nexcept KeyError:\n    raise OSError('no')",
        "def broken(:",
        "raise ExceptionGroup('both', [ValueError(1), TypeError(2)])",
    ],
)
async def test_a_traceback_is_plain_pythons_and_is_not_printed(rig, source):
    rig.write("bad.py", source)
    attempt = await rig.run("bad.py")
    plain = rig.plain("bad.py").stderr.decode()
    assert attempt.done.fault[3] == plain.replace(f"{rig.bundle}/", "")
    assert attempt.output == {1: b"", 2: b""}


async def test_a_huge_or_unprintable_error_is_cut_to_size(rig):
    rig.write("bad.py", "raise ValueError('\\udc80' + 'x' * 10**6 + 'the end')")
    _, name, message, traceback, _ = (await rig.run("bad.py")).done.fault
    assert name == "ValueError" and message.endswith("the end")
    assert max(len(message.encode()), len(traceback.encode())) <= 65536
