"""The rules of the pins: what takes something away is a break, and what only adds is not."""

import pytest

from tests.release.compatibility import call_breaks, option_breaks, value_breaks
from tests.release.declared import signature

OPTION = {"takes": "number", "default": "5", "repeatable": True, "required": False}
OPTION |= {"least": 1, "most": 9, "synonyms": ["--size", "-s"]}


@pytest.mark.parametrize(
    ("then", "now", "breaks"),
    [
        ("a, b=1", "a, b=1, c=2, *, d=3", False),
        ("a, b", "a, b=1", False),
        ("a, /", "renamed", False),
        ("*, a=1", "a=1", False),
        ("a, b=1", "a", True),
        ("a, b=1", "a, b=2", True),
        ("a, b=1", "a, b", True),
        ("a, b=1", "a, *, b=1", True),
        ("a, b=1", "a, c=2, b=1", True),
        ("a", "renamed", True),
        ("a", "a, /", True),
        ("a", "a, *, b", True),
        ("a, *args", "a", True),
        ("a, *args", "a, b=1, *args", True),
        ("a, **kwargs", "a", True),
        ("a, **kwargs", "a, *, b=1, **kwargs", True),
    ],
)
def test_signatures(then, now, breaks):
    old, new = (signature("f", eval(f"lambda {text}: None")) for text in (then, now))
    assert any(call_breaks("f", old, new)) == breaks


def test_only_the_first_place_of_an_executor_may_be_renamed():
    old = signature("f", lambda address=None: None)
    new = signature("f", lambda max_workers=None, *, address=None: None)
    assert not any(call_breaks("hive.Executor", old, new))
    assert any(call_breaks("hive.connect", old, new))
    assert any(call_breaks("hive.Executor", old, signature("f", lambda max_workers=None: None)))


@pytest.mark.parametrize(
    ("field", "wider", "narrower"),
    [
        ("takes", "text", "integer"),
        ("default", "5", "6"),
        ("repeatable", True, False),
        ("least", None, 2),
        ("most", 10, 8),
        ("synonyms", ["--size", "-s", "-z"], ["--size"]),
    ],
)
def test_options(field, wider, narrower):
    assert not any(option_breaks(OPTION, OPTION | {field: wider}))
    assert any(option_breaks(OPTION, OPTION | {field: narrower}))


def test_json_may_only_gain_fields():
    then = [{"ok": True}]
    assert not any(value_breaks(then, [{"ok": True, "new": 1}], ""))
    for now in ([], [{}], [{"ok": False}], [{"ok": 1}], {"ok": True}):
        assert any(value_breaks(then, now, ""))
