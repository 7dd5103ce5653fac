"""Runners on Windows, with no nodes around them."""

BATCH = """
    import pathlib, tempfile, trio
    from tests.runner.rig import open_rig

    BEAT = '''
    import subprocess, sys
    subprocess.run([sys.executable, "-uc", "import time\\\\nwhile 1: print(1); time.sleep(.02)"])
    '''

    async def main():
        async with open_rig(pathlib.Path(tempfile.mkdtemp(dir="."))) as rig:
            rig.write("obey.py", "import sys; exec(sys.argv[1])")
            runner = rig.start()
            large = "#" * 60_000  # together, more than a pipe holds
            sources = [f"print({i}, 'é→') {large}" for i in range(20)] + [BEAT, "", ""]
            *quick, stuck, a, b = rig.send(runner, "obey.py", *[(each,) for each in sources])
            await rig.until(lambda: stuck.output[1])
            assert [a.output[1] for a in quick] == [f"{i} é→\\n".encode() for i in range(20)]
            rig.processes.revoke(runner)
            await rig.until(lambda: rig.revoked)
            assert rig.revoked[runner] == [a.serial, b.serial]

            tree = rig.processes._runners[runner].tree
            tree.suspend()
            tree.suspend()
            await trio.sleep(0.3)
            printed = stuck.output[1]
            await trio.sleep(0.3)
            assert stuck.output[1] == printed
            tree.resume()
            await rig.until(lambda: stuck.output[1] != printed)
        assert not list(rig.work.iterdir())

    trio.run(main)
"""
WATCH = """
    import os, pathlib
    from hive.runner.workspace import Workspace, copy
    from hive.system.windows import folder_watch

    # Wine counts no handles. This counts the ones that matter here.
    folder_watch._handle_count = lambda: sum(map(is_open, range(20)))
    def is_open(fd):
        try:
            return bool(os.fstat(fd))
        except OSError:
            return False

    os.mkdir("bundle")
    for number in range(40):
        pathlib.Path(f"bundle/{number}.txt").touch()
        os.utime(f"bundle/{number}.txt", (1e9, 1e9))
    copy("bundle", "root")
    workspace = Workspace(os.path.abspath("root"), os.path.abspath("bundle"), ".", watched=True)
    assert not workspace.changed() and workspace._watch._queue

    def names():
        return sorted(change.name for change in workspace.changes())

    pathlib.Path("other").write_text("other")
    for name in ("12:30.log", "aux.txt", "1.TXT"):
        try:
            workspace.place(name, "other")
        except OSError as error:
            assert name in str(error)
        else:
            raise AssertionError(name)

    pathlib.Path("root/3.TXT").write_text("x")
    os.remove("root/4.txt")
    os.mkdir("root/new")
    pathlib.Path("root/new/a").touch()
    assert names() == ["3.txt", "4.txt", "new/a"], names()
    workspace.clean()
    with open("root/5.txt", "ab", buffering=0) as file:
        assert names() == []
        file.write(b"x")
        assert names() == ["5.txt"]
        try:
            workspace.clean()
        except PermissionError:
            print("refused")
"""


def test_a_batch_is_run_taken_back_and_suspended(windows):
    done = windows.python(windows.write("batch.py", BATCH).name)
    assert done.returncode == 0, done.stderr


def test_no_name_is_merged_and_written_files_are_found_even_while_open(windows):
    done = windows.python(windows.write("watch.py", WATCH).name)
    assert (done.returncode, done.stdout.strip()) == (0, "refused"), done.stderr
