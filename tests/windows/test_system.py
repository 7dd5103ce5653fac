"""Locks, private files, open files, names and the console, on Windows."""

import stat
from pathlib import Path

CHECKS = Path(__file__).with_name("system_checks.py")


def test_what_all_nodes_share(windows):
    done = windows.python(windows.name_of(CHECKS))
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.split()) == CHECKS.read_text().count("\ndef check_")
    assert (windows.folder / "secret").read_bytes() == b"a\r\nb\n\x1a\xff"


def test_a_new_key_is_private_and_doctor_names_the_firewall(windows):
    (windows.home / "key").unlink()
    key = windows.output("key")
    assert (windows.home / "key").read_bytes() == key.encode()
    # Wine turns the access control list into a mode, and counts a user's group as the user.
    modes = {name: (windows.home / name).stat().st_mode for name in ("key", "key.tls", ".key.lock")}
    assert [name for name, mode in modes.items() if mode & stat.S_IROTH] == [".key.lock"]
    assert "netsh advfirewall firewall add rule" in windows.run("doctor").stdout
