"""What scripts and programs see of a running hive: exit codes, JSON, variables and routes.

Each observation takes a cluster whose commands reach one overlord, and a drone with two slots and a
`gpu`. A release's answers are recorded, and today's are compared with them.
"""

import json
import re
import signal
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path

from tests.cluster import wait_for

ENDING = """
    import sys, time, tasksupport
    how = tasksupport.CurrentTask.args[0]
    if how == "print":
        print("out")
        print("err", file=sys.stderr)
    elif how == "raise":
        raise KeyError("k")
    elif how == "exit":
        sys.exit(3)
    elif how == "sleep":
        print("sleeping", file=sys.stderr, flush=True)
        time.sleep(300)
    elif how == "return":
        tasksupport.finalize({"list": (1, 2.5, None), "set": {1}})
"""


def declared(folder):
    command = [sys.executable, Path(__file__).with_name("declared.py")]
    return json.loads(subprocess.check_output(command, cwd=folder))


def types_of(value):
    """JSON with each value replaced by the name of its type, and each list cut to one element."""
    if isinstance(value, dict):
        return {key: types_of(each) for key, each in value.items()}
    return [types_of(value[0])] if isinstance(value, list) else type(value).__name__


def sleeping_job(cluster):
    process = cluster.start("run", cluster.script("ending.py", ENDING).name, "sleep")
    process.wait_for_log("sleeping")
    return process


def exit_codes(cluster):
    """Those of `hive result` and `hive retry` are in test_stored.py."""
    cluster.script("ending.py", ENDING)
    cluster.script("killed.py", "import os; os.kill(os.getpid(), 9)")
    lines = [
        "run ending.py return",
        "run ending.py raise",
        "run ending.py exit",
        "run --timeout 0.1 ending.py sleep",
        "run killed.py",
        "run missing.py",
        "run --no-such-option ending.py",
    ]
    codes = {line: cluster.run(*line.split()).returncode for line in lines}
    process = sleeping_job(cluster)
    process.signal(signal.SIGTERM)
    return codes | {"SIGTERM": process.wait()}


def map_lines(cluster):
    items = "return\nnothing\nprint\nraise\nexit\n"
    done = cluster.run("map", "--lines", "-", cluster.script("ending.py", ENDING), input=items)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    for line in lines:
        if "traceback" in line:  # The lines between these differ from one Python to the next.
            first, *_, last = line["traceback"].splitlines()
            line["traceback"] = [first, last]
    return {"code": done.returncode, "lines": lines}


def variables(cluster):
    """Those that a task is given, and the exit code for a wrong value of each that Hive reads.

    HIVE_HOME and HIVE_KEY are in test_stored.py.
    """
    wrong = {
        "HIVE_CONNECT": "no address",
        "HIVE_BIND": "203.0.113.77",  # reserved for documentation, so no machine can bind to it
        "HIVE_DISCOVERY_PORT": "99999",
        "HIVE_DEAD_AFTER": "0.01",
    }
    found = {name: cluster.run("status", env={name: wrong[name]}).returncode for name in wrong}
    source = """
        import os, tasksupport
        names = [name for name in os.environ if name.endswith(("_THREADS", "_VISIBLE_DEVICES"))]
        tasksupport.finalize({name: os.getenv(name) for name in [*names, "GIVEN", "HIVE_KEY"]})
    """
    options = "--cpus 2 --needs gpu=1 --env GIVEN=a=b --timeout 5m -q"
    done = cluster.run("run", *options.split(), cluster.script("variables.py", source))
    return found | {"task": json.loads(done.stdout)}


def reports_on_a_running_job(cluster):
    process = sleeping_job(cluster)
    jobs = json.loads(cluster.run("jobs", "--json").stdout)
    found = {"jobs --json": types_of(jobs[::-1]), "status --json": types_of(cluster.status())}
    found["dashboard"] = dashboard(cluster)
    process.signal(signal.SIGINT)
    return found | {"Ctrl-C": process.wait()}


def dashboard(cluster):
    server = cluster.start("dashboard", "--port", 0)
    port, token = server.wait_for_log(r"http://127\.0\.0\.1:(\d+)/\?token=(\S+)").groups()

    def get(path, **headers):
        connection = HTTPConnection("127.0.0.1", int(port), timeout=60)
        try:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            media_type = response.getheader("content-type").partition(";")[0]
            return response.status, media_type, response.read().decode()
        finally:
            connection.close()

    def scrape():
        answer = get("/metrics", authorization=f"Bearer {token}")
        return (answer[0] != 200 or 'state="pending"' in answer[2]) and answer

    status, media_type, text = wait_for(scrape, "the running job to show in the metrics")
    metrics = {name: {"type": kind} for name, kind in re.findall(r"# TYPE (\S+) (\S+)", text)}
    for name, labels in re.findall(r"^(\w+)\{(.*)\} \S+$", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels):
            metrics[name][f"state={value}" if label == "state" else label] = "label"
    return {
        "/?token=TOKEN": list(get(f"/?token={token}")[:2]),
        "/metrics": [status, media_type],
        "without the token": {path: get(path)[0] for path in ("/", "/metrics")},
        "metrics": metrics,
    }


OBSERVATIONS = (exit_codes, map_lines, variables, reports_on_a_running_job)
