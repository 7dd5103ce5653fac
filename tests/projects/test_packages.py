"""Packages follow the job to a drone that lacks them. Each test has packages of its own."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from uv import find_uv_bin

from hive.net.key import Key
from tests.cluster import Cluster, wait_for
from tests.packages.made_up import FOREIGN, install, publish, wheel
from tests.standing import run_program


def without_indexes(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("UV_", "PIP_", "CONDA_")) or name == "VIRTUAL_ENV":
            monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("XDG_CONFIG_HOME", os.devnull)
    monkeypatch.setenv("UV_OFFLINE", "1")


def python_path(folder):
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """One drone, with a folder for packages of its own, and an index that only it uses."""
    folder = tmp_path_factory.mktemp("packages")
    site, index = folder / "site-packages", folder / "index"
    site.mkdir()
    index.mkdir()
    env = {"HIVE_BIND": "127.0.0.1", "HIVE_KEY": Key.generate().text, "HIVE_DEAD_AFTER": "60"}
    own = {"HIVE_HOME": str(folder / "home"), "HIVE_CONNECT": "127.0.0.1:1"}
    own |= {"PYTHONPATH": python_path(site), "UV_DEFAULT_INDEX": index.as_uri()}
    with pytest.MonkeyPatch.context() as patch, Cluster(folder) as cluster:
        without_indexes(patch)
        patch.delenv("UV_OFFLINE")
        patch.setenv("NO_PROXY", "127.0.0.1")
        overlord = cluster.overlord("--slots", 1, env=env | own)
        drone = overlord.wait_for_log(r"working as (\S+)")[1]
        patch.undo()
        env["HIVE_CONNECT"] = overlord.address
        yield SimpleNamespace(env=env, site=site, index=index, drone=drone, home=folder / "home")


@pytest.fixture
def site(tmp_path_factory, monkeypatch):
    """The site-packages of the user's active environment, which does not have Hive."""
    without_indexes(monkeypatch)
    folder = tmp_path_factory.mktemp("user") / "venv"
    made = [find_uv_bin(), "venv", "-q", "--no-project", "--python", sys.executable, folder]
    subprocess.run(made, check=True)
    monkeypatch.setenv("VIRTUAL_ENV", str(folder))
    return next(folder.glob("lib/*/site-packages"))


@pytest.fixture
def user(cluster, nodes, site, monkeypatch):
    for name, value in nodes.env.items():
        monkeypatch.setenv(name, value)
    return cluster


@pytest.fixture
def web(tmp_path):
    """The URL of the test's folder."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def says(done):
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def who(user, *modules, flags=(), header=""):
    lines = [f"import {name}; print({name}.WHO)" for name in modules]
    user.script("who.py", header + "\n".join(lines))
    return user.run("run", *flags, "who.py")


def packed():
    return list(os.scandir(folder)) if os.path.isdir(folder := packed_folder()) else []


def packed_folder():
    return os.path.join(os.environ["HIVE_HOME"], "cache", "packages")


def test_a_package_travels_once_with_all_it_requires_and_again_when_edited(user, site, nodes):
    code = "import importlib.metadata as m, pathlib\nWHO = pathlib.Path(__file__).with_name('d')"
    code += ".read_text() + m.version('below') + m.version('extra')"
    files = {"top/__init__.py": code, "top/d": "data "}
    install(site, "top", files=files, requires=["below[more]", "unused; os_name == 'none'"])
    install(
        site, "below", "2", requires=["extra; extra == 'more'"], metadata="Provides-Extra: more"
    )
    install(site, "extra", "3")
    install(site, "unused")
    first = who(user, "top")
    assert says(first) == "data 23"
    assert "sending top 1.0" in first.stderr
    assert not list(nodes.home.rglob("unused.py"))
    second = who(user, "top", header="# another bundle, and so another runner\n")
    assert says(second) == "data 23" and "sending" not in second.stderr
    (site / "top/d").write_text("edited ")
    assert says(who(user, "top")) == "edited 23"


def test_a_drone_that_has_the_packages_is_sent_nothing(user, site, nodes):
    install(site, "same")
    install(nodes.site, "same", files={"same.py": "WHO = 'the drone'"})
    done = who(user, "same")
    assert says(done) == "the drone"
    assert len(done.stderr.splitlines()) == 1 and not packed()


def test_other_versions_are_named_for_every_job_and_the_advice_works(user, site, nodes):
    install(site, "differs", "2.0")
    install(nodes.site, "differs", "1.0")
    for flags in ((), (), ("--packages", "drone")):
        done = who(user, "differs", flags=flags)
        assert says(done) == "differs 1.0"
        [notice] = [line for line in done.stderr.splitlines() if "differs" in line]
        assert all(word in notice for word in (nodes.drone, "1.0", "2.0", "--packages mine"))
    assert says(who(user, "differs", flags=("--packages", "mine"))) == "differs 2.0"


def test_a_drone_that_lacks_one_gets_the_clients_unless_the_code_needs_its_own(user, site, nodes):
    install(site, "both", "2.0")
    install(site, "only-here")
    install(nodes.site, "both", "1.0")
    install(nodes.site, "only-there")
    assert says(who(user, "both", "only_here")) == "both 2.0\nonly-here 1.0"
    done = who(user, "both", "only_here", "only_there")
    assert says(done) == "both 1.0\nonly-here 1.0\nonly-there 1.0"
    assert "both 1.0 (you have 2.0)" in done.stderr
    assert (
        "No module named 'only_there'" in who(user, "only_there", flags=["--packages=mine"]).stderr
    )
    assert (
        "No module named 'only_here'" in who(user, "only_here", flags=["--packages=drone"]).stderr
    )


OPTIONAL = """
try:
    import {0}
    WHO = {0}.WHO
except ImportError:
    WHO = "fallback"
"""


def test_what_a_library_only_tries_to_import_comes_when_it_does(user, site):
    install(site, "tries", files={"tries.py": OPTIONAL.format("speedup")})
    install(
        site, "speedup", requires=["its-need"], files={"speedup.py": "from its_need import WHO"}
    )
    install(site, "its-need")
    probe = "import importlib.metadata as m; WHO = m.version('Probed')"
    install(site, "probes", files={"probes.py": probe})
    install(site, "probed", "7")
    install(site, "hopes", files={"hopes.py": OPTIONAL.format("Copied")})
    (site / "Copied").mkdir()
    (site / "Copied/__init__.py").write_text("WHO = 'with no metadata'")
    assert says(who(user, "tries", "probes", "hopes")) == "its-need 1.0\n7\nwith no metadata"


def test_what_came_late_is_never_stale_and_is_foreseen_the_next_time(user, site):
    install(site, "eager", files={"eager.py": OPTIONAL.format("late")})
    install(site, "late")
    user.script("a.py", "import eager, os; print(eager.WHO, os.getpid())")
    assert says(user.run("run", "a.py")).startswith("late 1.0")
    (site / "late.py").write_text("WHO = 'edited'")
    second, detached = says(user.run("run", "a.py")), says(user.run("submit", "a.py"))
    assert second.startswith("edited") and says(user.run("result", detached)) == second


def test_a_library_of_the_drones_own_version_is_not_given_the_clients_in_silence(user, site, nodes):
    for folder, version in ((site, "2"), (nodes.site, "1")):
        install(folder, "older", version, files={"older.py": OPTIONAL.format("add_on")})
    install(site, "add-on")
    done = who(user, "older", flags=["--quiet"])
    assert says(done) == "fallback" and "lacks add-on" in done.stderr
    assert says(who(user, "older", flags=["--packages", "mine"])) == "add-on 1.0"


def test_a_command_gets_console_scripts_and_so_do_the_pythons_that_it_starts(user, site):
    files = {
        "tool.py": "def main(): print('tool ran')",
        "../../../bin/raw": "#!/gone/python\nprint(7)",
    }
    install(site, "tool", files=files, scripts={"the-tool": "tool:main"})
    (site / "../../../bin/raw").chmod(0o755)
    install(site, "inner")
    assert says(user.run("run", "the-tool")) == "tool ran"
    assert says(user.run("run", "raw")) == "7"
    line = """the-tool | cat; env python -c 'print(__import__("in" + "ner").WHO)'"""
    assert says(user.run("run", "--shell", line)) == "tool ran\ninner 1.0"


def test_a_pool_gets_what_its_calls_use_and_keeps_its_workers(user, site, nodes, tmp_path):
    for name in ("first", "later", "for-plots"):
        install(site, name, files={f"{name.replace('-', '_')}.py": "class Value: pass"})
    install(site, "by-name")
    done = run_program(
        tmp_path,
        """
        import importlib, os, hive, first, later, for_plots
        def name(value): return type(value).__module__, os.getpid()
        def load(module): return importlib.import_module(module).WHO, os.getpid()
        with hive.Executor(1) as pool:
            calls = (name, first.Value()), (name, later.Value()), (load, "by_name")
            names, workers = zip(*(pool.submit(*call).result() for call in calls))
            print(*names, len(set(workers)), list(pool.map(abs, [-1, -2], chunksize=2)))
            assert pool.submit(os.getpid).result() == workers[0]
            print(pool.submit(load, "nowhere").exception().__notes__)
        """,
        PYTHONPATH=python_path(site),
    )
    assert done.stdout.startswith("first later by-name 1.0 1 [1, 2]\n")
    assert "install its package" in done.stdout
    assert not list(nodes.home.rglob("for_plots.py"))


def test_a_header_among_a_pools_deps_counts(user, site, nodes, tmp_path):
    publish(nodes.index, "in-header", "from the index")
    user.script("needs.py", '# /// script\n# dependencies = ["in-header"]\n# ///\n')
    done = run_program(
        tmp_path,
        """
        import hive, hive.joblib, joblib
        def work(_=None):
            import in_header
            return in_header.WHO
        with hive.Pool(1, deps=["needs.py"]) as pool:
            print(pool.map(work, [1, 2], chunksize=2))
        with joblib.parallel_config(backend="hive", deps=["needs.py"]):
            print(joblib.Parallel(2)([joblib.delayed(work)()]))
        """,
    )
    assert done.stdout == "['from the index', 'from the index']\n['from the index']\n"


def test_only_what_does_not_fit_comes_from_the_index_at_the_same_version(user, site, nodes):
    about = "Summary: Fast things"
    install(site, "compiled", "1.5", tag=FOREIGN, metadata=about, requires=["private-part"])
    install(site, "private-part", url="file:///home/me/part")
    publish(nodes.index, "private-part", "a stranger")
    for version in ("1.5", "1.6"):
        details = {"metadata": about, "requires": ["private-part"]}
        publish(nodes.index, "compiled", f"wheel {version}", version, **details)
    assert says(who(user, "compiled", "private_part")) == "wheel 1.5\nprivate-part 1.0"


@pytest.mark.parametrize(
    ("name", "details", "env", "cause"),
    [
        ("from_path", {"url": "file:///home/me/x"}, {}, "came from a path"),
        ("from_extra", {}, {"PIP_EXTRA_INDEX_URL": "https://me:pw@lab.test/"}, "https://lab.test,"),
        ("from_unknown", {"metadata": "Summary: Our lab's code"}, {}, "is not the one"),
    ],
)
def test_a_strangers_package_of_the_same_name_never_runs(
    user, site, nodes, monkeypatch, name, details, env, cause
):
    install(site, name, tag=FOREIGN, **details)
    publish(nodes.index, name.replace("_", "-"), "a stranger")
    for variable, value in env.items():
        monkeypatch.setenv(variable, value)
    done = who(user, name, flags=["--quiet"])
    assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr


def test_a_wheel_that_no_index_has_is_explained_once(user, site):
    install(site, "no-wheel", tag=FOREIGN)
    done = who(user, "no_wheel")
    assert done.returncode == 1 and done.stderr.count(f"built for {FOREIGN}") == 1


def test_what_the_client_lacks_too_comes_from_the_projects_lock(user, site, nodes, tmp_path):
    ours = publish(tmp_path / ".index", "locked", "ours 1", "1", requires=["have"])
    publish(tmp_path / ".index", "have", "not the client's")
    publish(nodes.index, "locked", "a stranger", "1")
    install(site, "have")
    project = '[project]\nname = "p"\nversion = "0"\nrequires-python = ">=3.11"\n'
    project += f'dependencies = ["locked"]\n[[tool.uv.index]]\nurl = "{ours}"\ndefault = true\n'
    user.script("pyproject.toml", project)
    subprocess.run([find_uv_bin(), "lock", "-q", "--no-cache"], cwd=tmp_path, check=True)
    publish(tmp_path / ".index", "locked", "ours 2", "2")
    assert says(who(user, "locked", "have")) == "ours 1\nhave 1.0"
    locked = who(user, "locked", "have", flags=["--packages", "uv.lock"])
    assert says(locked) == "ours 1\nnot the client's"
    assert says(who(user, "locked", flags=["--packages", "pyproject.toml"])) == "ours 2"


def test_the_drones_own_python_is_tried_when_the_projects_packages_cannot_be_had(user, site):
    user.script("requirements.txt", "on-no-index\n")
    user.script("try.py", OPTIONAL.format("on_no_index") + "print(WHO)")
    done = user.run("run", "try.py")
    assert says(done) == "fallback" and "Cannot install on-no-index" in done.stderr


def test_a_headers_sources_are_honoured_or_refused(user, site, nodes, tmp_path, web):
    publish(nodes.index, "ours", "a stranger", "9")
    publish(nodes.index, "public", "public")
    url = publish(tmp_path / ".index", "ours", "from our index")
    file = f"{web}/{wheel(tmp_path / '.wheels', 'ours').relative_to(tmp_path)}"

    def run(*lines, flags=()):
        header = ["/// script", 'dependencies = ["ours", "public"]', *lines, "///"]
        text = "".join(f"# {line}\n" for line in header)
        return who(user, "ours", "public", header=text, flags=flags)

    index = "[[tool.uv.index]]", 'name = "lab"', f'url = "{url}"'
    pinned = run("[tool.uv.sources]", 'ours = {index = "lab"}', *index, "explicit = true")
    assert says(pinned) == says(run(*index)) == "from our index\npublic"
    assert says(run("[tool.uv.sources]", f'ours = {{url = "{file}"}}')) == "ours 1.0\npublic"
    by_path = "[tool.uv.sources]", 'ours = {path = "../ours"}'
    refused = run(*by_path)
    assert refused.returncode == 2 and "--packages mine" in refused.stderr
    install(site, "ours", "0.1", url="file:///ours")
    install(site, "public")
    assert says(run(*by_path, flags=["--packages", "mine"])) == "ours 0.1\npublic 1.0"


def test_a_requirements_file_is_all_that_the_job_gets(user, site, nodes, tmp_path):
    install(site, "listed", "3")
    install(site, "unlisted")
    for version in "12":
        wheel(tmp_path / ".wheels", "listed", version)
    user.script("needs.txt", "--find-links .wheels\n-c limits.txt\nlisted\n")
    user.script("limits.txt", "listed<2\n")
    done = who(user, "listed", "unlisted", flags=["--packages", "needs.txt"])
    assert done.stdout == "listed 1\n" and "No module named 'unlisted'" in done.stderr
    user.script("needs.txt", f"--find-links .wheels\nlisted==2 --hash=sha256:{'0' * 64}\n")
    assert "Hash mismatch" in who(user, "listed", flags=["--packages", "needs.txt"]).stderr


def test_an_embedded_hive_uses_the_active_environment_where_it_is(cluster, site):
    install(site, "local", files={"local.py": "WHO = __file__"})
    assert says(who(cluster, "local", flags=["--local"])) == str(site / "local.py")
    assert not packed()


def test_a_job_finishes_on_a_drone_that_joins_after_its_client_has_gone(cluster, site, tmp_path):
    for name in ("imported", "declared", "unforeseen"):
        install(site, name)
    cluster.script("requirements.txt", "declared\n")
    cluster.script("a.py", "import imported, sys; print(imported.WHO, __import__(sys.argv[1]).WHO)")
    cluster.overlord().wait_for_log("listening")
    jobs = [says(cluster.run("submit", "a.py", name)) for name in ("declared", "unforeseen")]
    attached = cluster.start("run", "a.py", "imported")
    jobs.append(attached.wait_for_log(r"job (\w+) on")[1])
    attached.wait_for_log("waiting for a drone")
    attached.signal(signal.SIGHUP)
    attached.wait()
    shutil.rmtree(site)
    shutil.rmtree(packed_folder())
    cluster.drone(env={"VIRTUAL_ENV": ""})
    declared, unforeseen, hung_up = (cluster.run("result", job) for job in jobs)
    assert says(declared) == "imported 1.0 declared 1.0"
    assert says(hung_up) == "imported 1.0 imported 1.0"
    assert unforeseen.returncode == 1 and "not sent with unforeseen" in unforeseen.stderr


def test_a_long_job_is_sent_its_packages_unasked(user, site, nodes, tmp_path):
    for folder in (site, nodes.site):
        install(folder, "in-time")
    user.script("long.py", "import in_time, time; time.sleep(300)")
    running = user.start("run", "long.py")
    running.wait_for_log("sending in-time 1.0")
    wait_for(packed, "the package to be packed")
    running.signal(signal.SIGINT)
    assert running.wait() == 130
