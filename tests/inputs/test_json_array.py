import json
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.errors import InputError
from hive.inputs import items, read_json, read_jsonl
from tests.inputs.test_table import reusing_the_file

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(',]"\\é\n a'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("a,"), inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(values, max_size=5), st.sampled_from([None, 0, 2]), st.integers(1, 9))
def test_an_array_comes_back_wherever_its_bytes_are_cut(array, indent, size):
    data = json.dumps(array, indent=indent, ensure_ascii=False).encode()
    chunks = (data[start : start + size] for start in range(0, len(data), size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(items, "_stdin_chunks", lambda: chunks)
        assert list(read_json("-")) == array


@reusing_the_file
@given(st.text('[]{}",:1a \n', max_size=12))
def test_it_accepts_only_what_python_does(saved, text):
    with suppress(InputError):
        assert list(read_json(saved(f"[{text}]"))) == json.loads(f"[{text}]")


def test_a_long_line_is_read_in_flat_memory(saved):
    name = saved(json.dumps([{"text": "é," * 5000}] * 2000, ensure_ascii=False))
    tracemalloc.start()
    try:
        found = read_json(name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (found.count, found.names()) == (2000, ("text",))
    assert peak < 3_000_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("[1,\n2", "line 2: the file ends inside"),
        ('[1,\n{"a": "b', "line 2: not JSON at '\"b'"),
        ("[1,\n\n2,\n]", "line 4: a comma follows"),
        ("[1\n2]", "line 2: not JSON at '2]'"),
        ("[" + "1,\n" * 50_000 + "x]", "line 50001: not JSON at 'x]'"),
        ("[{'a': 1}]", "double quotes"),
        ("[\n// none\n]", "line 2: JSON has no comments"),
        ('[{"a": 1, "a": 2}]', "'a' appears twice"),
        ("[" * 100_000, "nested too deeply"),
        ('{"n": [], "my runs": [1]}', r"""pipe `jq '.\["my runs"\]' \S+input` into --json -"""),
        ('{"a": 1}', r"Put \[ and \]"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_not_an_array_is_refused_before_any_item(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_json(saved(content))


@pytest.mark.parametrize("content", ['{"a": 1}\n{"a": 2}\n', "[1]\n[2]\n"])
def test_lines_of_json_are_sent_to_their_own_option(saved, content):
    with pytest.raises(InputError, match="use --jsonl"):
        read_json(saved(content))
    assert read_jsonl(saved(content)).count == 2


def test_an_array_is_sent_to_its_own_option(saved):
    with pytest.raises(InputError, match=r"use --json\."):
        read_jsonl(saved("[\n1, 2]"))
    one_line = read_jsonl(saved("[1, 2]"))
    assert list(one_line) == [[1, 2]]
    assert "use --json." in one_line.notices[0]
    assert read_jsonl(saved("[1]\n[2]")).notices == []
