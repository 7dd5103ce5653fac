"""A program for Windows, which tries what all nodes share. test_system.py runs it."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import win32security

from hive.blobs.store import BlobStore, Condition
from hive.bundle.storage.unpack import unpack
from hive.client.session.files.content import FileContent
from hive.errors import HiveError
from hive.locks import FileLock
from hive.private_folder import PrivateFolder
from hive.runner.workspace import Workspace
from hive.system import activity, console, files, signals
from hive.system.windows import private_files
from hive.system.windows.signals import on_console_event
from tasksupport._blobs import BlobFolder

BYTES = b"a\r\nb\n\x1a\xff"


@contextmanager
def raises(kind, words):
    try:
        yield
    except kind as error:
        assert words in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__} about {words}")


def check_locks():
    path = Path("lock")
    with FileLock.take(path, shared=True), FileLock.take(path, shared=True):
        assert FileLock.take(path) is None
    with FileLock.take(path) as lock:
        assert FileLock.take(path, shared=True) is None
        lock.delete()
    assert not path.exists()
    folder = PrivateFolder(Path("private"))
    FileContent.of_bytes(BYTES).write(folder.path / "deep" / "read-only", 0o444)
    folder.close()
    assert os.listdir("private") == []


def check_private_files():
    """Wine keeps only a file's mode, so this looks at the rule that it is given."""
    rule = private_files._for_this_user_only().SECURITY_DESCRIPTOR
    assert rule.GetSecurityDescriptorControl()[0] & win32security.SE_DACL_PROTECTED
    allowed = rule.GetSecurityDescriptorDacl()
    assert allowed.GetAceCount() == 1
    name = win32security.LookupAccountSid(None, allowed.GetAce(0)[2])[0]
    assert name == os.environ["USERNAME"]
    with private_files.create_private(Path("secret")) as file:
        file.write(BYTES)
    with raises(FileExistsError, "secret"):
        private_files.create_private(Path("secret"))


def check_blobs_that_are_open():
    store = BlobStore(Path("blobs"), 0, durable=True)
    digest = BlobFolder("blobs").add(BYTES)
    assert store.check(digest) is Condition.SOUND
    with open(store.path(digest), "rb"), store.draft(len(BYTES)) as draft:
        draft.write(memoryview(BYTES))
        draft.publish(digest)
    with store.open(digest) as file:
        store.delete([digest], unused_since=float("inf"))
        assert not store.has([digest])
        assert (files.read_at(file.fileno(), 99, 1), file.tell()) == (BYTES[1:], 0)
    assert os.listdir("blobs") == []


def check_replacing_a_file():
    target = Path("result", "table.csv")
    for text in (b"first", b"second"):
        FileContent.of_bytes(text).write(target, 0o444)
    with target.open("rb"), raises(PermissionError, "another program has it open"):
        FileContent.of_bytes(b"third").write(target, 0o444)
    assert (os.listdir("result"), target.read_bytes()) == (["table.csv"], b"second")
    threading.Timer(0.01, target.open("rb").close).start()  # as a virus scanner would
    files.rename(target, "result/moved.csv")


def unpacked(*names):
    manifest = {"version": 2, "path": [], "cwd": ".", "folders": [], "parts": [], "large": []}
    archive = io.BytesIO()
    archive.write(f"{json.dumps(manifest)}\n".encode())
    for name in names:
        archive.write(f"{json.dumps([name, len(BYTES), False])}\n".encode() + BYTES)
    Path("archive").write_bytes(archive.getvalue())
    unpack(Path("archive"), Path("bundles", "one"))
    return Path("bundles", "one")


def check_unpacking():
    for names, words in [
        (["a.txt", "A.txt"], "both 'a.txt' and 'A.txt'"),
        (["x/data/a", "x/Data/b"], "both 'x/data' and 'x/Data'"),
        (["a", "b:c"], "Windows allows no `:`"),
        (["..\\outside"], "Windows allows no `\\`"),
        (["aux.py"], "keeps the name AUX"),
    ]:
        with raises(HiveError, words):
            unpacked(*names)
        assert os.listdir("bundles") == []
    assert (unpacked("d/é") / "d" / "é").read_bytes() == BYTES


def check_files_of_items():
    for name in ("first", "second"):
        Path(name).write_text(name)
    workspace = Workspace(os.path.abspath("task"), "", ".", watched=False)
    placed = workspace.place("in/a.txt", "first")
    for name, words in [("in/A.txt", "ignores case"), ("in/a.txt:b", "no `:`"), ("nul", "device")]:
        with raises(OSError, words):
            workspace.place(name, "second")
    assert (os.listdir("task/in"), Path(placed).read_text()) == (["a.txt"], "first")


def check_long_paths():
    """Wine has no MAX_PATH."""

    def make_folder(path, *mode):
        if len(str(path)) > 247:
            raise OSError(0, "The filename or extension is too long", path, 206)
        real(path, *mode)

    real, os.mkdir = os.mkdir, make_folder
    with raises(HiveError, "LongPathsEnabled"):
        unpacked("/".join(["folder" * 10] * 5))
    os.mkdir = real


def check_activity():
    assert activity.read_processes()[os.getpid()].own > 0
    assert 0 <= activity.new_input_clock().read(())["the keyboard and mouse"] < 2**32 / 1000


def check_what_is_a_terminal():
    code = """if True:
        import os
        from hive.system import console
        os.dup2(os.open("CONOUT$", os.O_RDWR), 1)
        console.prepare_streams()
        raise SystemExit(7 * console.is_terminal(1))
    """
    hidden_console = subprocess.CREATE_NO_WINDOW
    assert subprocess.call([sys.executable, "-c", code], creationflags=hidden_console) == 7
    with open(os.devnull) as nothing:
        assert console.is_null_device(nothing.fileno())


def check_console_events():
    heard = []
    for number in signals.stop_signals():
        signal.signal(number, lambda number, frame: heard.append(number))
    for event in (1, 2):  # Ctrl-Break, and a closed window
        count = len(heard)
        threading.Thread(target=on_console_event, args=[event], daemon=True).start()
        signals.interruptibly(
            lambda seconds, count=count: threading.Event().wait(seconds) or heard[count:]
        )
    assert heard == [signal.SIGTERM, signals.HANGUP]


for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
        print(name)
