import logging
import os
import re
import sys

import pytest

from hive.cli.output.log import WAITING_LINES, node_log

log = logging.getLogger("hive")


@pytest.fixture(autouse=True)
def level_restored(caplog):
    caplog.set_level(log.level, "hive")


def test_a_title_cannot_forge_a_line_or_steer_the_terminal(capfd):
    with node_log():
        log.info("took over job 1 (%s)", "é.py\nlost overlord x\x1b[2J")
    assert capfd.readouterr().err.endswith("  took over job 1 (é.py\\nlost overlord x\\x1b[2J)\n")


def test_lines_that_a_blocked_stderr_has_no_room_for_are_counted(monkeypatch):
    total = 3 * WAITING_LINES
    reading, writing = os.pipe()
    with open(reading) as reader, open(writing, "w") as writer:
        monkeypatch.setattr(sys, "stderr", writer)
        with node_log():
            for _ in range(total):
                log.info("filler " * 100)
            lines = [reader.readline() for _ in range(WAITING_LINES)]
            log.info("the last")
            while not lines[-1].endswith("the last\n"):
                lines.append(reader.readline())
    dropped = re.findall(r"\(([\d,]+) lines dropped", "".join(lines))
    written = sum("filler" in line for line in lines)
    assert written < total == written + sum(int(n.replace(",", "")) for n in dropped)
