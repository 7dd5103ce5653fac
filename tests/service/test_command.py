"""What `hive service install` refuses before it installs anything."""

import pytest

from hive.cli.commands.service import change_service
from hive.errors import HiveError, InputError
from hive.net.key import Key, store_key
from hive.service.checking import kept_variables, settings_for
from hive.system.posix.service import BackgroundProcess, Crontab


@pytest.fixture(autouse=True)
def no_way_to_start_at_boot(tool, monkeypatch, home):
    monkeypatch.setattr("hive.service.control.managers", lambda: [Crontab(), BackgroundProcess()])
    yield
    assert list(home.iterdir()) == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["install", "drone", "--slots", "0"], "drone: .*--slots"),
        (["install", "overlord", "--keep", "long"], "overlord: --keep takes a time"),
        (["install", "drone", "--bind", "192.0.2.1"], "not an address of this machine"),
        (["install", "drone", "--has", "\udcff"], "not UTF-8"),
        (["install", "queen"], "name the role"),
        (["remove", "drone", "--slots=1"], "takes no flags"),
        (["launch", "drone"], "must be install, remove"),
    ],
)
def test_bad_words(words, message):
    with pytest.raises(InputError, match=message):
        change_service(words[0], words[1], words[2:])


def test_no_key_a_key_that_is_not_stored_and_no_manager(monkeypatch):
    with pytest.raises(HiveError, match="has no key"):
        change_service("install", "drone", [])
    store_key(Key.generate())
    with pytest.raises(HiveError, match=r"at boot \(cron: there is no `crontab` command\)"):
        change_service("install", "drone", [])
    monkeypatch.setenv("HIVE_KEY", Key.generate().text)
    with pytest.raises(InputError, match="uses the stored key"):
        change_service("install", "drone", [])


def test_paths_become_absolute_and_the_key_and_session_stay_behind(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    given = {"HIVE_HOME": "h", "PYTHONPATH": "p", "HIVE_KEY": "k", "DISPLAY": ":0", "no_proxy": "x"}
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    settings = settings_for("overlord", ["--data-dir", "d", "--data-dir=e"], kept_variables())
    assert settings.flags == ("--data-dir", f"{tmp_path}/d", f"--data-dir={tmp_path}/e")
    kept = [settings.variables.get(name) for name in given]
    assert kept == [f"{tmp_path}/h", f"{tmp_path}/p", None, None, "x"]
