import re
import sys

from hive.net.key import Key

_FROM_THE_FUTURE = """
import sys
from hive.wire import codec
codec.PROTOCOL_VERSION = 99
del sys.argv[1:4]
from hive.cli import main
main()
"""


def problem(host, *flags):
    """The one problem that keeps the host from joining."""
    done = host.run("doctor", *flags)
    assert (done.returncode, done.stderr) == (125, "hive: this machine cannot join a hive\n")
    (found,) = re.findall(r"^PROBLEM +(.*)", done.stdout, re.MULTILINE)
    return found


def test_doctor_names_a_missing_key_and_another_key(lan):
    server, desk = lan.host("server"), lan.host("desk")
    address = server.overlord().address
    (desk.home / "key").unlink()
    done = desk.run("doctor")
    assert done.returncode == 125
    assert "this machine has no key" in done.stdout
    assert f"there is a hive at {server.address}" in done.stdout
    assert not (desk.home / "key").exists()

    desk.store_key(Key.generate())
    assert f"the hive at {server.address} has another key" in problem(desk)
    assert f"the hive at {address} has another key" in problem(desk, "--connect", address)


def test_doctor_names_another_version_of_the_protocol(cluster, lan):
    server, desk = lan.host("server"), lan.host("desk")
    prefix = [*server.prefix, sys.executable, "-c", _FROM_THE_FUTURE]
    address = cluster.overlord(prefix=prefix).address
    assert f"{server.address} runs a newer Hive (protocol 99)" in problem(desk)
    assert f"{address} runs a newer Hive (protocol 99)" in problem(desk, "--connect", address)


def test_doctor_tells_a_blocked_broadcast_from_a_blocked_port(lan):
    server, desk = lan.host("server"), lan.host("desk")
    assert server.overlord().address
    server.firewall("udp dport 7419 drop")
    assert "nothing answered a broadcast on UDP port 7419" in problem(desk)
    server.firewall()
    desk.firewall("ct state established,related accept", "drop")
    assert "that this one lets the answers in" in problem(desk)
    desk.firewall()
    for verdict in ("drop", "reject with tcp reset"):
        server.firewall(f"tcp dport 7420 {verdict}")
        found = problem(desk, "--dead-after", 1)
        assert "found an overlord, but its port is unreachable" in found
        assert "TCP port 7420" in found


def test_doctor_looks_on_both_interfaces_unless_bound_to_one(lan):
    server, desk = lan.host("server", subnets=(2,)), lan.host("desk", subnets=(1, 2))
    overlord = server.overlord()
    assert overlord.address
    done = desk.run("doctor")
    assert done.returncode == 0, done.stdout
    assert ", ".join(f"{address}/24" for address in desk.addresses) in done.stdout
    assert f"{overlord.name} at {overlord.address}" in done.stdout
    assert lan.key.text not in done.stdout

    old = desk.address
    assert "nothing answered a broadcast" in problem(desk, "--bind", old)
    desk.move_to("10.77.1.99")
    assert f"'{old}', which is not an address of this machine" in problem(desk, "--bind", old)
