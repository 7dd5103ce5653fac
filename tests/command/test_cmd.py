"""Code for cmd.exe, read by a model of its documented rules. tests/windows has the real thing."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.command.placeholders import literal
from hive.command.systems import systems_for
from hive.command.template import read_command
from hive.errors import InputError
from hive.runner.command.cmd_line import fill_cmd_code
from hive.runner.command.errors import CommandError
from hive.system.windows.batch_files import batch_line


def line_for(item, *words, shell=True):
    """What cmd.exe reads once it has expanded variables."""
    plan = read_command(words, shell, lambda: (), "windows").plan
    variables = plan.fill(item, 1)[1]
    code = fill_cmd_code(plan.words[-1], variables)
    return re.sub(r"%(HIVE_VALUE_\d+)%", lambda found: variables[found[1]], code)


def operators(line):
    return re.sub(r'"[^"]*"?|\^.|[^&|<>()]', "", line)


def arguments(line):
    """As the C runtime splits a line, for one that has no escaped quote."""
    assert not re.search(r'(?<!\\)(\\\\)*\\"', line)
    words = re.findall(r'(?:"[^"]*"|[^ \t"])+', line)
    assert not re.match(r'[^"]*("[^"]*"[^"]+)*"[^"]*""', line)
    return [re.sub(r'(\\*)\1"', r"\1", word) for word in words]


ITEMS = st.lists(st.sampled_from([*"ab1 \t\\/!^&|<>(),;=*é", "%2"]), max_size=8).map("".join)


@given(ITEMS)
def test_an_item_is_one_argument_and_never_an_operator(item):
    forms = {"{}": item, '"{}"': item, "a\\{}.x": f"a\\{item}.x", '"a b"{}': f"a b{item}"}
    forms |= {"--in={}": f"--in={item}", "^{}": item, "{}{}": item * 2}
    for form, expected in forms.items():
        line = line_for(item, f"tool {form} end & other > out")
        assert operators(line) == "&>"
        assert arguments(line)[:3] == ["tool", expected, "end"]


def test_a_plain_item_gets_no_quotes_and_a_digit_names_no_stream():
    assert line_for("a.txt", "echo") == "echo a.txt"
    assert line_for("2", "echo {}>out") == "echo ^2>out"


@pytest.mark.parametrize(
    ("words", "item"),
    [
        (["tool {}"], 'a"&calc'),
        (["tool {}"], "a\ncalc"),
        (["tool {}"], "%PATH%"),
        (["tool {} | more"], "%20"),
        (["build.bat {}"], "a&calc"),
        (["call build {}"], "%PATH%"),
        (["for /f %i in ('tool {}') do echo %i"], "a b"),
        (["powershell -c echo {}"], "$(calc)"),
        (["cmd", "/v:on", "/C", "echo", "{}"], "!PATH!"),
        (["CMD.EXE", "/cecho", "{}"], 'a"b'),
        (["cmd", "/r", "echo", "{}"], "a&calc"),
        (["pwsh", "-Command", "echo {}"], "a;calc"),
    ],
)
def test_an_item_that_could_be_read_as_code_is_refused(words, item):
    with pytest.raises(CommandError, match="Pass it in a file"):
        line_for(item, *words, shell=len(words) == 1)
    line_for("plain.txt", *words, shell=len(words) == 1)


def test_a_batch_file_gets_quoted_arguments_and_no_code():
    line = batch_line("C:\\a b\\x.bat", ["a", "b (1)", "", "c,d", "e f\\"])
    assert line == '"C:\\a b\\x.bat" a "b (1)" "" "c,d" "e f\\\\"'
    for character in '"%!^&|<>\r\n':
        with pytest.raises(ValueError, match="as code"):
            batch_line("x.bat", [f"a{character}b"])


def test_the_files_in_its_code_are_found():
    template = read_command(['type "my data\\a.txt" | sort>out\\b'], True, None, "windows")
    found = [[(literal(w.word), w.written) for w in words] for words in template.commands[1:]]
    assert found == [
        [("type", False), ("my data/a.txt", False)],
        [("sort", False), ("out/b", True)],
    ]


@pytest.mark.parametrize(
    ("command", "systems"),
    [
        (["./elf"], ("linux",)),
        (["./mach"], ("macos",)),
        (["./pe"], ("windows",)),
        (["./run.bat"], ("windows",)),
        (["./run.sh"], ("linux", "macos")),
        (["A=1", "ffmpeg"], ("linux", "macos")),
        (["sort", "a"], ("linux", "macos")),
        (["ffmpeg"], ()),
        (["python", "-m", "lab"], ()),
        ("echo a", ("linux", "macos")),
        ("./elf | gzip", ("linux",)),
        ("./elf || ./mach", ("linux", "macos")),
    ],
)
def test_a_command_goes_only_where_it_can_run(tmp_path, monkeypatch, command, systems):
    monkeypatch.chdir(tmp_path)
    files = {"elf": b"\x7fELF\0", "mach": b"\xcf\xfa\xed\xfe", "pe": b"MZ\x90\0"}
    for name, content in (files | {"run.bat": b"echo", "run.sh": b"#!/bin/sh"}).items():
        (tmp_path / name).write_bytes(content)
    shell = isinstance(command, str)
    template = read_command([command] if shell else command, shell, None)
    assert systems_for(template, "") == systems
    if not shell and command[0].startswith("./"):
        other = "linux" if systems == ("windows",) else "windows"
        with pytest.raises(InputError, match=f"choose os={systems[0]}"):
            systems_for(template, other)
