"""Real shells run the rewritten code, and must see each item as one word of plain text."""

import os
import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hive.command.template import read_command
from hive.errors import InputError
from hive.runner.command.errors import CommandError

SHELLS = [shell for shell in ("sh", "bash") if shutil.which(shell)]
SHOW = "printf '<%s>' "
PIECES = [
    *" \t\n'\"\\`$*?;&|()<>#~{}!é-x",
    *("$(echo ran)", "`echo ran`", "; echo ran;", "$HOME", "\nEND\n", "a[$(echo ran)]", "{}"),
]
items = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)

# Code, and what it prints with @ for the item.
WORDS = [
    ("{}", "@"),
    ("'{}'", "@"),
    ('"{}"', "@"),
    ("'a \"{}\" b'", 'a "@" b'),
    ('"it\'s {}"', "it's @"),
    ("\\'{}", "'@"),
    ('"\\"{}"', '"@'),
    ('"\\{}"', "\\@"),
    ("'\\{}'", "\\@"),
    ('"${}"', "$@"),
    ('"$(printf %s. {})"', "@."),
    ("\"$(printf %s. '{}')\"", "@."),
    ('"$( (printf %s. "{}") )"', "@."),
    ("\"$(case a in a) printf %s. '{}';; esac)\"", "@."),
    ('"`printf %s. {}`"', "@."),
    ('"`printf %s. \\"{}\\"`"', "@."),
    ("\"`printf %s. '{}'`\"", "@."),
    ('"${no_name:-a{}b}"', "a@b"),
    ("${no_name:-'{}'}", "@"),
    ("a#{}", "a#@"),
    ('"$#"', "0"),
]
LINES = [
    ("# it's a comment\n", ""),
    ("cat <<END\n'{}' \"{}\"\nEND\n", "'@' \"@\"\n"),
    ("cat <<'END'\nit's\nEND\n", "it's\n"),
    ("f() { printf '<%s>' {}; }; f other\n", "<@>"),
    ("v={}; printf '<%s>' \"$v\"\n", "<@>"),
    ("for w in {} '{}'; do printf '<%s>' \"$w\"; done\n", "<@><@>"),
]
words = st.lists(st.sampled_from(WORDS), min_size=1, max_size=3)
lines = st.sampled_from(LINES) | words.map(
    lambda parts: (SHOW + "".join(p[0] for p in parts) + "\n", f"<{''.join(p[1] for p in parts)}>")
)


def run(words, item, shell=False):
    words, variables = read_command(words, shell, list).plan.fill(item, 1)
    done = subprocess.run(words, env={**os.environ, **variables}, capture_output=True, cwd="/")
    assert (done.returncode, done.stderr) == (0, b""), words
    return done.stdout.decode()


@pytest.mark.parametrize("shell", SHELLS)
@settings(max_examples=200)
@given(st.lists(lines, min_size=1, max_size=4), items)
def test_an_item_is_one_word_and_never_code_in_any_quotes(shell, script, item):
    code = "".join(line for line, _ in script) + SHOW + "{}"
    expected = "".join(printed for _, printed in script) + "<@>"
    assert run([shell, "-c", code], item) == expected.replace("@", item)


def test_the_item_is_appended_as_one_word():
    assert run([SHOW, "a\n"], "b; c", shell=True) == "<a><b; c>"


@pytest.mark.parametrize(
    ("code", "harmless", "printed"),
    [
        ("echo $(( {} * (1 + 1) ))", "-21", "-42\n"),
        ("(( {} > 1 )) && echo more", "2", "more\n"),
        ("n={}; echo $((n + 1))", "1", "2\n"),
        ("[[ {} -gt 1 ]] && echo more", "2", "more\n"),
        ("eval echo {}", "a.txt", "a.txt\n"),
        ("true; if true; then eval 'echo {}'; fi", "a", "a\n"),
        ("env sh -c 'echo {}'", "d/a.txt", "d/a.txt\n"),
        ('true | sh -ec "echo {}"', "a", "a\n"),
    ],
)
@pytest.mark.skipif("bash" not in SHELLS, reason="needs bash")
def test_where_a_shell_would_evaluate_the_item_only_harmless_ones_run(code, harmless, printed):
    assert run([code], harmless, shell=True) == printed
    with pytest.raises(CommandError, match="echo ran"):
        run([code], "a[$(echo ran)]", shell=True)


@pytest.mark.parametrize(
    "flags",
    [
        "-Ec",
        "-Eeuo pipefail -c",
        "-co pipefail",
        "-c -O extglob",
        "+e -c +x",
        "--norc -c --",
        "--rcfile /dev/null -c",
    ],
)
@pytest.mark.skipif("bash" not in SHELLS, reason="needs bash")
def test_the_code_is_found_after_any_flags(flags):
    assert run(["bash", *flags.split(), SHOW + "{}"], "a; echo ran") == "<a; echo ran>"
    with pytest.raises(CommandError, match="second shell"):
        run([f"bash {flags} 'echo {{}}'"], "a; echo ran", shell=True)


@pytest.mark.parametrize("shell", [False, True])
@pytest.mark.parametrize("start", ["sh", "sh -e", "sh -o errexit"])
@pytest.mark.parametrize("flag", ["-c", "-scale"])
def test_the_flags_of_a_script_are_not_the_shells(tmp_path, shell, start, flag):
    (tmp_path / "run.sh").write_text(SHOW + '"$@"')
    words = [*start.split(), str(tmp_path / "run.sh"), flag, "in/{}.yaml"]
    assert run(words, "a b", shell) == f"<{flag}><in/a b.yaml>"


def test_the_code_of_a_shell_that_a_script_starts_is_found(tmp_path):
    (tmp_path / "wrap.sh").write_text('exec "$@"')
    assert run(["sh", str(tmp_path / "wrap.sh"), "sh", "-c", SHOW + "{}"], "a; b") == "<a; b>"


def test_the_advice_for_a_second_shell_works():
    assert run(["""sh -c 'printf %s "$1"' sh {}"""], "$(x) y", shell=True) == "$(x) y"


def test_items_that_are_whole_commands_run_when_that_is_asked_for():
    assert run(["sh", "-c", "{}"], "echo a; echo b") == "a\nb\n"


@pytest.mark.parametrize(
    ("code", "words"), [("echo # note", "in a comment"), ("cat <<'E'\n{}\nE", "Write <<E")]
)
def test_a_placeholder_that_the_shell_would_ignore_is_refused(code, words):
    with pytest.raises(InputError, match=words):
        read_command([code], True, list)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, "<<", "$(", "((", "${", "$'", "case "]), max_size=12))
def test_broken_code_is_left_for_the_shell_to_refuse(pieces):
    code = "".join(pieces).rstrip()
    assert read_command([code], True, None).plan.fill(None, 1)[0][2] == code


def test_the_variables_that_the_code_expects_are_known():
    code = """A=1; for b in $C; do echo $A $b "${D:-x}" '$E' --F=$F $(echo $G); done"""
    assert read_command([code], True, None).environment == set("CDFG")
