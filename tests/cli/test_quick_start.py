"""The quick reader of command lines either agrees with typer, or leaves the line to it."""

import random
import subprocess
import sys
from typing import get_args

import pytest

from hive.cli.app import app_for
from hive.cli.declarations import nodes, run
from hive.cli.groups import FlatCommand, command_name
from hive.cli.quick_start import read_command
from hive.errors import InputError

TEXTS = ["1", "0", "007", "-3", "1.5", "a=b", "table", "TEXT", "", " x", "é", "-q", "--", "0:9"]
TEXTS += ["19", "20"]
ENDINGS = [["a.py"], ["a.py", "--", "-q", ""], ["echo", "--help"], ["-m", "x"], ["--", "a"], []]


@pytest.fixture
def started(monkeypatch):
    """What each start of a job was given."""
    calls = []

    def start(words, shell, source, job, *rest, **keywords):
        calls.append(repr((words, shell, source, vars(job), *rest, *keywords.values())))
        return 0

    monkeypatch.setattr("hive.cli.commands.run.start", start)
    monkeypatch.setattr("hive.cli.commands.sources.open_source", lambda *given: given)
    return calls


def random_line(chance, declaration, endings=ENDINGS):
    words = [command_name(declaration)]
    for parameter in chance.choices(FlatCommand(declaration).parameters, k=chance.randrange(4)):
        kind, flag = get_args(parameter.annotation)
        name = chance.choice(flag.names or [f"--{parameter.name.replace('_', '-')}"])
        text = chance.choice(TEXTS[: chance.choice([2, len(TEXTS)])])
        forms = [[name]] * 9 if kind is bool else [[name, text], [name, text, name, "2"]]
        words += chance.choice([*forms, [f"{name}={text}"]])
    return words + chance.choice(endings[: chance.choice([1, len(endings)])])


def test_what_it_reads_is_what_typer_reads(started, monkeypatch):
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: started.append("verbose"))
    chance, read = random.Random(0), 0
    for declaration in (chance.choice(run.COMMANDS) for _ in range(150)):
        words = random_line(chance, declaration)
        if command := read_command(declaration, words[1:]):
            with pytest.raises(SystemExit, match="0"):
                command()
            quick, started[:] = list(started), []
            with pytest.raises(SystemExit, match="0"):
                app_for(words)(words)
            assert (words, quick) == (words, started)
            started.clear()
            read += 1
    assert 40 < read < 140


@pytest.mark.parametrize("nice", [None, "3"])
def test_it_reads_a_nodes_options_as_typer_does(monkeypatch, nice):
    started = []
    for role in ("overlord", "drone"):
        monkeypatch.setattr(f"hive.cli.commands.nodes.run_{role}", lambda *a: started.append(a))
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    monkeypatch.delenv("HIVE_NICE", raising=False)
    if nice:
        monkeypatch.setenv("HIVE_NICE", nice)

    def outcome(command, *words):
        try:
            command(*words)
        except InputError as error:
            return str(error)
        except SystemExit as end:
            assert end.code == 0
        return started.pop()

    chance, read = random.Random(0), 0
    for declaration in (chance.choice(nodes.COMMANDS) for _ in range(200)):
        words = random_line(chance, declaration, [[], ["stray"], ["--help"]])
        if command := read_command(declaration, words[1:]):
            assert (words, outcome(command)) == (words, outcome(app_for(words), words))
            read += 1
    assert 40 < read < 180 if nice is None else read == 0


def test_a_job_with_plain_options_starts_without_typer(cluster):
    prefix = [sys.executable, "-X", "importtime", "-m", "hive"]
    words = ["map", "--local", "--slots=1", "-q", "--range", "2", "echo"]
    done = subprocess.run([*prefix, *words], capture_output=True, text=True, cwd=cluster.folder)
    assert done.stdout == "0\n1\n"
    assert " trio\n" in done.stderr
    assert "typer" not in done.stderr
