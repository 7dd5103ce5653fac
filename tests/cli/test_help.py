import re
import subprocess
import sys

import typer
from typer.testing import CliRunner

import hive
from hive.cli.app import app

COMMANDS = typer.main.get_command(app).commands


def test_every_command_and_option_is_explained():
    overview = CliRunner().invoke(app, ["--help"]).output
    for name, command in COMMANDS.items():
        assert re.search(rf"^  {name} +[A-Z]", overview, re.MULTILINE)
        page = CliRunner().invoke(app, [name, "--help"]).output
        assert not re.search(r"[{<]|\[\[", page), page
        for param in command.params:
            assert param.help, (name, param.name)
            assert param.param_type_name == "argument" or param.opts[0] in page
    assert " run [OPTIONS] COMMAND [ARGS]...\n" in CliRunner().invoke(app, ["run", "-h"]).output


def test_help_and_version_load_none_of_the_machinery():
    def printed_and_loaded(*args):
        command = [sys.executable, "-X", "importtime", "-m", "hive", *args]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return done.stdout, set(re.findall(r"\| +(\S+)$", done.stderr, re.MULTILINE))

    version, loaded = printed_and_loaded("--version")
    assert version == f"hive {hive.__version__}\n"
    assert "typer" not in loaded
    assert not {"trio", "rich", "msgspec", "cryptography"} & printed_and_loaded("map", "-h")[1]


def test_the_shell_is_offered_commands_and_options(cluster):
    def offered(words):
        line = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        return cluster.run(env={"_HIVE_COMPLETE": "complete_bash", **line}).stdout.split()

    assert offered("hive re") == ["result", "retry", "resume"]
    assert offered("hive map --c") == [
        "--csv",
        "--columns",
        "--copies",
        "--cpus",
        "--checkpoint",
        "--cwd",
        "--connect",
    ]
