"""What users are told when the machines run different releases."""

import json
import sys

import hive
from hive.net.key import Key

_WITH_PROTOCOL_1 = """
import sys
from hive.wire import codec
codec.PROTOCOL_VERSION = 1
del sys.argv[1:4]
from hive.cli import main
main()
"""
OLD = [sys.executable, "-c", _WITH_PROTOCOL_1]
BOTH = f"runs Hive 0.1.0 (protocol 1) and this machine Hive {hive.__version__} (protocol 2)"


def test_every_node_shows_its_version(cluster):
    cluster.grow()
    status = cluster.status()
    assert [node["version"] for node in status["overlords"] + status["drones"]] == [
        hive.__version__
    ] * 2
    assert cluster.run("status").stdout.count(hive.__version__) == 2


def test_a_hive_that_cannot_be_joined_is_mentioned_even_under_quiet(cluster):
    script = cluster.script("answer.py", "import tasksupport\ntasksupport.finalize(42)")
    cluster.run("key")
    alone = cluster.run("run", "--quiet", script)
    assert (json.loads(alone.stdout), alone.stderr) == (42, "")

    cluster.overlord(prefix=OLD).wait_for_log("listening")
    beside_old = cluster.run("run", "--quiet", script)
    assert json.loads(beside_old.stdout) == 42
    assert "using an embedded hive" in beside_old.stderr
    assert BOTH in beside_old.stderr

    stranger = cluster.run("run", "--quiet", script, env={"HIVE_KEY": Key.generate().text})
    assert "using an embedded hive" in stranger.stderr
    assert "has another key" in stranger.stderr


def test_an_overlord_logs_a_machine_that_still_runs_the_old_release(cluster):
    overlord = cluster.overlord()
    cluster.start("drone", prefix=OLD)
    overlord.wait_for_log("runs Hive 0.1.0")
    assert overlord.stderr.count(BOTH) == 1
