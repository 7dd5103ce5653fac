"""Runs some rows on one system, as its client. Prints a line of JSON for each run."""

import json
import os
import sys
from contextlib import suppress

import psutil
from clusters import CLUSTERS
from hosts import ShapedLan
from rows import ROWS, arrivals

REHEARSAL_BYTES = 1_000_000


def cpu_seconds():
    """Of every host but the client, which also checks the answers."""
    total = 0
    for process in psutil.process_iter():
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4]) if process.pid != os.getpid() else 0
    return total


def main(system, workers, rows, rounds, mbit, scale, hive_flags):
    figures = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever the systems print stays out of the figures
    lan = ShapedLan(CLUSTERS[system].heads, workers, mbit)
    cluster = CLUSTERS[system](lan, hive_flags)
    arrivals(cluster, lan, REHEARSAL_BYTES)
    for name in rows:
        row = ROWS[name]
        row.run(cluster, lan, REHEARSAL_BYTES, 0.1)
        lan.wait_until_quiet()
        for _ in range(rounds):
            before, cpu = lan.traffic(), cpu_seconds()
            seconds = row.run(cluster, lan, round(row.megabytes * scale * 1e6), 1)
            lan.wait_until_quiet()
            run = {"row": name, "seconds": seconds, "cpu": cpu_seconds() - cpu}
            after = lan.traffic()
            for index, key in enumerate(("sent", "received")):
                run[key] = {host: after[host][index] - before[host][index] for host in after}
            print(json.dumps(run), file=figures, flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
    os._exit(0)  # the hosts end with this process, so nothing needs an orderly stop
