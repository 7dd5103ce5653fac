import pickle

import pytest

from hive.command.template import read_command
from hive.errors import InputError
from hive.runner.command.errors import CommandError
from hive.runner.command.plan import CommandPlan


def filled(words, item, names=None, number=1):
    names = list(item) if names is None and isinstance(item, dict) else names or []
    stored = pickle.dumps(read_command(words, False, lambda: names).plan.stored())
    assert b"hive" not in stored
    return CommandPlan.from_stored(pickle.loads(stored)).fill(item, number)[0]


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        ("a/b.c/d.tar.gz", ["a/b.c/d.tar", "d.tar.gz", "a/b.c", "d.tar"]),
        ("a.b/c", ["a.b/c", "c", "a.b", "c"]),
        ("plain", ["plain", "plain", ".", "plain"]),
        (".bashrc", ["", ".bashrc", ".", ""]),
        ("/top.x", ["/top", "top.x", "/", "top"]),
        ("a/b/", ["a/b/", "", "a", ""]),
        ("/", ["/", "", "/", ""]),
        ("", ["", "", ".", ""]),
    ],
)
def test_the_parts_of_a_path_are_those_of_gnu_parallel(item, expected):
    words = ["echo", "{}", "{.}", "{/}", "{//}", "{/.}", "{#}"]
    assert filled(words, item, number=7) == ["echo", item, *expected, "7"]


def test_names_and_values_of_any_kind():
    item = {"a b": "x y", "n": 1.5, "1": None, "f": "d/e.txt", "list": ["é", True]}
    words = ["echo", "-{a b}-", "{n}{1}", "{f/.}", "{list}"]
    assert filled(words, item) == ["echo", "-x y-", "1.5null", "e", '["é", true]']
    assert filled(["echo", "{}"], {"a": "1"}) == ["echo", '{"a": "1"}']


def test_a_value_is_never_read_for_placeholders():
    assert filled(["echo", "{a}{b}"], {"a": "{b}", "b": "{}"}) == ["echo", "{b}{}"]


@pytest.mark.parametrize(
    "word",
    [
        "{print $1}",
        "{print}",
        "NR==1{next}{n++}END{exit}",
        "${HOME}${#}${lr}",
        "{a,b}{1..3}",
        '{"lr": {"deep": 1}}',
        "[0-9]{3}x{2,}",
        "%{http_code} @{upstream} \\p{L}",
        "for x in 'ab': print(f'{x}')",
        "{ lr }",
    ],
)
def test_other_braces_stay(word):
    assert filled(["echo", word, "{lr}"], {"lr": "1"}) == ["echo", word, "1"]
    assert filled(["echo", word], "item") == ["echo", word, "item"]


@pytest.mark.parametrize("word", ["{rate}", "--x={rate}", "{rate/.}", "{model.rate}", "{3}", "{%}"])
def test_an_unknown_name_is_refused_and_the_advice_works(word):
    with pytest.raises(InputError, match=r"The items have \{lr\}, \{seed\}") as refusal:
        filled(["echo", word], {"lr": "1", "seed": "2"})
    doubled = str(refusal.value).rpartition(" ")[2].removesuffix(".")
    assert filled(["echo", doubled], "x") == ["echo", word.removeprefix("--x="), "x"]


@pytest.mark.parametrize("word", ["{= s/a/b/ =}", "{=uq=}", "{1= $_++ =}", "{..}", "{/..}", "{##}"])
def test_a_placeholder_that_only_gnu_parallel_has_is_refused(word):
    with pytest.raises(InputError, match="not a placeholder"):
        filled(["mv", "{}", f"out/{word}"], "x")
    assert filled(["echo", f"{{{word}}}"], "x") == ["echo", word, "x"]


@pytest.mark.parametrize(("program", "code"), [("sed", "/a/{p}"), ("jq", "{name}")])
def test_what_looks_like_a_name_stays_for_a_program_that_takes_it_as_code(program, code):
    assert filled([program, code], "file") == [program, code, "file"]
    with pytest.raises(InputError):
        filled(["echo", code], "file")


def test_a_mistyped_name_with_a_space_is_refused():
    item = {"first name": "a"}
    with pytest.raises(InputError, match="first name"):
        filled(["echo", "{frist name}"], item)
    words = ["awk", "{print $1}", "{{last name}}", "{first name}"]
    assert filled(words, item) == ["awk", "{print $1}", "{last name}", "a"]


def test_doubled_braces_are_single_ones():
    assert filled(["find", "{}", "{{}}", "{{#}}"], "x") == ["find", "x", "{}", "{#}"]


def test_a_job_without_items_has_no_placeholders():
    words = ["echo", "{}", "{nope}", "{{}}"]
    assert read_command(words, False, None).plan.fill(None, 1) == (words, {})


def test_named_values_are_never_silently_unused():
    with pytest.raises(InputError, match=r"Put \{lr\} where.*leave out `python`"):
        filled(["python", "train.py"], {"lr": "1"})
    with pytest.raises(CommandError, match=r"has no \{NAME\}"):
        filled(["echo"], {"later": "in a pipe"}, names=[])
    assert read_command(["echo", "{a}{#}"], False, lambda: "ab").unused("ab") == ["b"]


@pytest.mark.parametrize(
    ("item", "words"), [({"b": 1}, "no 'a'"), (3, "no 'a'"), ({"a": "\0"}, "NUL")]
)
def test_an_item_that_cannot_be_filled_in_says_why(item, words):
    with pytest.raises(CommandError, match=words):
        filled(["echo", "{a}"], item, names=["a"])
