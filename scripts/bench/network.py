"""Compares how Hive, Ray and Dask move data over slow links. See docs/performance.md.

Every host is a network namespace with no route out, so this needs Linux, root, iproute2 and
util-linux. Several copies can run at once. Hive is the one that Python imports, so PYTHONPATH
chooses a checkout. Ray and Dask take minutes over broadcast24, so they run it only if it is named.

  python scripts/bench/network.py                            the whole table
  python scripts/bench/network.py -s hive -r chains          one row, in seconds
  python scripts/bench/network.py -s hive -r sort --logs out --hive-flags=-v
"""

import argparse
import json
import os
import shutil
import signal
import statistics
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import psutil

SHAPED = Path(__file__).resolve().with_name("shaped")
sys.path.insert(0, str(SHAPED))

from rows import ROWS  # noqa: E402

SYSTEMS = ("hive", "ray", "dask")
# When the first process of a PID namespace ends, Linux ends the rest, and their namespaces go too.
CONTAINED = (
    *("setpriv", "--pdeathsig", "KILL"),
    *("unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"),
    *("sh", "-c", '"$@"; exit $?', "sh"),
)


def trial(system, workers, rows, arguments):
    """Starts a system on new hosts, and yields the figures of each run of a row."""
    plan = {"system": system, "workers": workers, "rows": rows}
    plan |= {key: getattr(arguments, key) for key in ("rounds", "mbit", "scale", "hive_flags")}
    with tempfile.TemporaryDirectory(prefix="net") as folder:
        logs = Path(folder, "logs")
        logs.mkdir()
        command = [*CONTAINED, sys.executable, SHAPED / "client.py", json.dumps(plan)]
        process = psutil.Popen(command, cwd=folder, env=environment(), stdout=PIPE)
        try:
            yield from map(json.loads, process.stdout)
            if process.wait():
                for log in sorted(logs.iterdir()):
                    ending = log.read_text(errors="replace")[-600:]
                    print(f"--- {log.name}\n{ending}", file=sys.stderr)
                sys.exit(f"{system} failed. --logs keeps the hosts' whole logs.")
        finally:
            end(process)
            if arguments.logs:
                shutil.copytree(logs, arguments.logs / f"{system}-{workers}", dirs_exist_ok=True)


def end(unshare):
    """`unshare` exits only once the whole PID namespace has gone, so its files are left alone."""
    with suppress(psutil.NoSuchProcess):
        for process in unshare.children() or [unshare]:
            process.kill()
    unshare.communicate()


def environment():
    variables = {name: text for name, text in os.environ.items() if not name.startswith("HIVE_")}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    chosen = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    variables["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, chosen))
    # A starting drone looks for Pythons, and each of pyenv's shims is a slow shell script.
    folders = (folder for folder in os.get_exec_path() if Path(folder).name != "shims")
    variables["PATH"] = os.pathsep.join(folders)
    return variables


def measure(arguments):
    runs = {}
    for workers in sorted({ROWS[name].workers for name in arguments.rows}):
        rows = [name for name in arguments.rows if ROWS[name].workers == workers]
        for system in arguments.systems:
            if workers > 6 and system != "hive" and not arguments.rows_named:
                continue
            for run in trial(system, workers, rows, arguments):
                runs.setdefault((run["row"], system), []).append(run)
                print(f"{system}, {run['row']}: {details(run)}", file=sys.stderr)
    return runs


def details(run):
    hosts = (
        f"{host} {sent / 1e6:.0f}/{run['received'][host] / 1e6:.0f}"
        for host, sent in run["sent"].items()
    )
    return f"{run['seconds']:.2f} s, {run['cpu']:.1f} s of CPU; MB out/in: {', '.join(hosts)}"


def table(runs, arguments):
    names = [system.title() for system in arguments.systems]
    heads = ["Work", "Wire allows", *names, *(f"{name}: MB sent (busiest host)" for name in names)]
    yield f"| {' | '.join(heads)} |"
    yield "|---" * len(heads) + "|"
    for name in arguments.rows:
        row, times, traffic = ROWS[name], [], []
        for system in arguments.systems:
            if not (ours := runs.get((name, system))):
                times.append("")
                traffic.append("")
                continue
            times.append(f"{statistics.median(run['seconds'] for run in ours):.2f} s")
            total, busiest = (
                statistics.median(combine(run["sent"].values()) for run in ours) / 1e6
                for combine in (sum, max)
            )
            traffic.append(f"{total:,.0f} ({busiest:,.0f})")
        megabytes = row.megabytes * arguments.scale
        least = row.sleep + row.crossings * megabytes * 8 / arguments.mbit
        title = row.title.format(f"{megabytes:g} MB")
        yield f"| {' | '.join([title, f'{least:.1f} s', *times, *traffic])} |"


def parse():
    listed = (f"  {name:13}{row.title.format(f'{row.megabytes} MB')}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="rows:\n" + "\n".join(listed),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("-s", "--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    add("-r", "--rows", nargs="+", choices=ROWS, metavar="ROW")
    add("-n", "--rounds", type=positive(int), default=1, help="runs of each row, for a median (1)")
    add("--mbit", type=positive(float), default=200, help="each link's rate, each way (200)")
    add("--scale", type=positive(float), default=1, help="multiplies the size of the data (1)")
    add("--logs", type=Path, metavar="FOLDER", help="keep each host's log here")
    add("--hive-flags", default="", metavar="FLAGS", help="for every overlord and drone")
    arguments = parser.parse_args()
    arguments.rows_named = bool(arguments.rows)
    arguments.rows = list(dict.fromkeys(arguments.rows or ROWS))
    if missing := [t for t in ("ip", "tc", "unshare", "nsenter", "setpriv") if not shutil.which(t)]:
        parser.error(f"this needs {', '.join(missing)}, from iproute2 and util-linux")
    if os.geteuid():
        parser.error("this needs root, to make network namespaces")
    return arguments


def positive(kind):
    def positive_number(text):
        if not kind(text) > 0:
            raise ValueError(text)
        return kind(text)

    return positive_number


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    chosen = parse()
    print("\n".join(table(measure(chosen), chosen)))
