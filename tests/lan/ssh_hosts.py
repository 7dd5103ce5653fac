"""Hosts that have a user, sshd, Python and perhaps cron, and no Hive.

Each has its own processes, /etc, /home, /run and /var/spool, so this machine's are untouched.
"""

import shutil
import subprocess
import sys
from pathlib import Path

TOOLS = ("ssh", "ssh-keygen", "sshd", "cron", "crontab", "tcsh", "chpasswd")
PASSWORD = "correct horse"
UID = 61234

_BOOT = """
set -e
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/sshd /run/python /run/upper /run/work
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work overlay /etc
rm -rf /etc/crontab /etc/cron.d
cp -r {disk}/sshd /run/settings
mount --bind {disk}/spool /var/spool
mount --bind {python} /run/python
mount --bind {home} /home
{uncover_python}
echo 'lab:x:{uid}:{uid}::/home/lab:{shell}' >> /etc/passwd
echo 'lab:x:{uid}:' >> /etc/group
echo 'lab:*:20000::::::' >> /etc/shadow
echo 'lab:{password}' | chpasswd -c SHA512
{sshd} -f /run/settings/config -E /run/sshd.log
{cron}
echo ready
while read -r line; do :; done
"""
_SSHD = """
HostKey /run/settings/host_key
AuthorizedKeysFile /run/settings/authorized_keys
Banner /run/settings/banner
SetEnv PATH={python}/bin:/usr/bin:/bin
"""


class SshHost:
    """`home` is the /home of another host, to share it."""

    def __init__(self, host, seat, name, shell="/bin/sh", cron=True, home=None, password=False):
        self.name, self.address, self._host = name, host.address, host
        self.firewall = host.firewall
        disk = host.home
        self.home = home or disk / "home"
        (self.home / "lab").mkdir(parents=True, exist_ok=True)
        shutil.chown(self.home / "lab", UID, UID)
        crontabs = disk / "spool/cron/crontabs"
        crontabs.mkdir(parents=True)
        shutil.chown(crontabs, group="crontab")
        crontabs.chmod(0o1730)

        python = Path(sys.base_prefix).resolve()
        (settings := disk / "sshd").mkdir()
        self.public_key = make_ssh_key(settings / "host_key")
        (settings / "config").write_text(_SSHD.format(python=python))
        (settings / "banner").write_text("Authorised users only.\n")
        (settings / "authorized_keys").write_text("" if password else seat.public_key)
        closed = [folder for folder in python.parents if not folder.stat().st_mode & 0o001]
        uncover = "mount -t tmpfs tmpfs {0}; mkdir -p {1}; mount --bind /run/python {1}"
        self._script = _BOOT.format(
            disk=disk,
            home=self.home,
            python=python,
            uncover_python=uncover.format(closed[-1], python) if closed else "",
            uid=UID,
            shell=shell,
            password=PASSWORD,
            sshd=shutil.which("sshd"),
            cron="cron" if cron else "",
        )
        self.boot()

    def boot(self):
        own = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._init = subprocess.Popen(
            [*self._host.enter, *own, "sh", "-c", self._script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"},
        )
        assert self._init.stdout.readline() == b"ready\n"

    def cut_power(self):
        """The kernel kills a namespace's processes when its first one ends."""
        self._init.communicate()


class Seat:
    """The machine at which the user sits. Its `ssh` notes every command line that it is given."""

    def __init__(self, lan, cluster):
        self.host, self._lan, self._cluster = lan.host("seat"), lan, cluster
        self.hosts = []
        self._folder = folder = self.host.home / "ssh"
        folder.mkdir()
        self.public_key = make_ssh_key(folder / "id")
        self.known_hosts, self.command_lines = folder / "known_hosts", folder / "command_lines"
        self._add("config", f"User lab\nIdentityFile {folder}/id\nIdentitiesOnly yes")
        self._add("config", f"UserKnownHostsFile {self.known_hosts}")
        self._add("ssh", f'#!/bin/sh\necho "$*" >> {self.command_lines}')
        self._add("ssh", f'exec {shutil.which("ssh")} -F {folder}/config "$@"')
        (folder / "ssh").chmod(0o755)
        self.prefix = [*self.host.prefix, f"PATH={folder}:/usr/bin:/bin"]

    def add_host(self, name, is_known=True, **kind):
        host = SshHost(self._lan.host(name), self, name, **kind)
        self.hosts.append(host)
        self._add("config", f"Host {name}\nHostName {host.address}")
        if is_known:
            self._add("known_hosts", f"{host.address} {host.public_key}")
        return host

    def hive(self, *args, **options):
        return self._cluster.run(*args, prefix=self.prefix, timeout=280, **options)

    def ssh(self, host, script, check=True):
        """Runs a shell script there, as the user."""
        command = [*self.prefix, "ssh", "-q", host.name, "sh"]
        done = subprocess.run(command, input=script, text=True, capture_output=True)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout

    def close(self):
        for host in self.hosts:
            host.cut_power()

    def _add(self, file, text):
        with (self._folder / file).open("a") as output:
            print(text, file=output)


def make_ssh_key(file):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", file], check=True)
    return file.with_suffix(".pub").read_text()
