"""What is drawn when the streams are a terminal."""

import os
import pty
import re
import select
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from hive.cli.output.figures import format_duration
from tests.cluster import HIVE, wait_for


@contextmanager
def on_terminal(*args):
    """Yields the process, and a function that returns all that it has drawn."""
    screen, device = pty.openpty()
    drawn = bytearray()

    def read():
        with suppress(OSError):
            while select.select([screen], [], [], 0)[0] and (data := os.read(screen, 65536)):
                drawn.extend(data)
        return drawn.decode(errors="replace")

    env = {**os.environ, "TERM": "xterm", "COLUMNS": "100", "LINES": "40"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), device)
    with subprocess.Popen([*HIVE, *map(str, args)], env=env, **streams) as process:
        os.close(device)
        try:
            yield process, read
        finally:
            process.kill()
            os.close(screen)


def test_the_bar_shows_progress_and_failures_and_leaves_no_trace(shared, tmp_path):
    shared.script(
        "gate.py",
        """
        import os, sys, time
        while sys.argv[1] == "2" and not os.path.exists(sys.argv[2]):
            time.sleep(0.01)
        sys.exit(sys.argv[1] == "1")
        """,
    )
    with on_terminal("map", "--range", 3, "gate.py", tmp_path / "open") as (process, read):
        wait_for(lambda: re.search(r"2/3 · .*1 failed", read()))
        (tmp_path / "open").touch()
        wait_for(lambda: read() and process.poll() is not None)
        left = [line.rpartition("\r\x1b[K")[2] for line in read().split("\r\n")]
    assert [line[:11] for line in left[1:4]] == [f'{{"input": {n}' for n in range(3)]
    assert left[4].startswith("hive: 3 items in")
    assert left[5:] == [""]


def test_status_watch_redraws_and_gives_the_screen_back(shared):
    with on_terminal("status", "--watch") as (process, read):
        wait_for(lambda: read().count("tasks/s") > 1)
        process.send_signal(signal.SIGINT)
        wait_for(lambda: read() and process.poll() is not None)
        assert process.returncode == 130
        assert "OVERLORD" in read()
        assert "\x1b[?1049l" in read()
        assert "Traceback" not in read()


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.04, "0.0s"), (9.96, "10s"), (59.6, "1m00s"), (3725, "1h02m"), (90000, "1d01h")],
)
def test_durations(seconds, text):
    assert format_duration(seconds) == text
