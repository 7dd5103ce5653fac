import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.errors import InputError
from hive.inputs import read_jsonl, read_lines, text
from hive.inputs.items import ByteSource

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
WORDS = ["alpha beta", "  José\t1", "Müller’s café", "a\u2028b\x0cc 😀"]  # noqa: RUF001


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n", "\n \n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_every_form_of_unicode_gives_the_same_lines(saved, encoding, mark, ending):
    items = read_lines(saved(mark + ending.join(WORDS), encoding))
    assert (items.count, list(items), list(items)) == (4, WORDS, WORDS)


@given(
    st.lists(st.text("aé😀 \x85", max_size=4), max_size=5),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(UNICODE),
    st.integers(1, 7),
)
def test_lines_do_not_depend_on_how_the_bytes_arrive(lines, ending, encoding, size):
    data = ("\ufeff" + "".join(line + ending for line in ["x", *lines])).encode(encoding)
    chunks = (data[start : start + size] for start in range(0, len(data), size))
    read = text.numbered_lines(ByteSource("pipe", chunks, is_file=False), None)
    assert list(read) == list(enumerate(["x", *lines], 1))


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        ("cp1252", ["plain", "José", "Größe: 5 m², 20 °C", "São João", "“£5” à Genève"]),
        ("cp1252", ["Åse"] * 30 + ["Škoda"]),
        ("cp1251", ["Пчёлы летят в поле и приносят домой мёд и пыльцу, когда солнце садится"] * 6),
        ("cp932", ["ミツバチは朝になると花を探しに出かけて、夕方には巣に帰ってきます。"] * 6),
    ],
)
def test_a_code_page_that_is_plain_to_see_is_read_with_a_notice(saved, encoding, lines):
    items = read_lines(saved("\n".join(lines), encoding))
    assert list(items) == lines
    [notice] = items.notices
    assert f"read as {encoding}" in notice


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1251", "Москва"),
        ("cp1250", "Dvořák"),
        ("cp1250", "Wałęsa"),
        ("cp1250", "Győr"),
        ("cp1254", "Işık"),  # noqa: RUF001
        ("mac_roman", "Köln"),
        ("mac_roman", "España"),
        ("cp850", "José"),
        ("cp932", "東京"),
        ("gb18030", "北京"),
    ],
)
def test_a_doubtful_code_page_is_refused_until_it_is_named(saved, encoding, word):
    path = saved(f"plain\n{word}\n", encoding)
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        read_lines(path)
    assert list(read_lines(path, encoding)) == ["plain", word]


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"caf\xc3\xa9\ncaf\xe9\n", None, "line 1 is UTF-8 but line 2 is not"),
        (b"caf\xe9\ncaf\xc3\xa9\n", None, "line 2 is UTF-8 but line 1 is not"),
        (b"a\n\nb\xff\n", "utf-8", "line 3: this is not valid utf-8"),
        ("a\nb".encode("utf-16")[:-1], None, "line 2: this is not valid utf-16"),
        (b"one\ntw\0o\n", None, "line 2: .*NUL"),
        (b"PK\x03\x04...", None, "spreadsheet"),
        (b"\x1f\x8b...", None, "gzipped, but damaged"),
        (b"a", "klingon", "no text encoding called 'klingon'"),
        (b"a", "hex", "no text encoding"),
    ],
)
def test_broken_text_is_refused_before_any_item(saved, content, encoding, message):
    with pytest.raises(InputError, match=message):
        read_lines(saved(content), encoding)


def test_a_byte_order_mark_outranks_the_option(saved):
    items = read_lines(saved("é", "utf-8-sig"), "cp1252")
    assert list(items) == ["é"]
    assert "byte-order mark" in items.notices[0]


def test_spaces_are_kept_and_invisible_ones_are_pointed_out(saved):
    items = read_lines(saved("a\nb \nc \n\x1a"))
    assert list(items) == ["a", "b ", "c "]
    [notice] = items.notices
    assert "line 2: ends with a space" in notice


def test_an_overlong_line_is_refused(saved):
    with pytest.raises(InputError, match="line 2: the line is longer than 16 MiB"):
        read_lines(saved(b"a\n" + b"x" * (text.MAX_LINE + 1)))


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_lines(str(tmp_path / "gone"))
    with pytest.raises(InputError, match="is a folder"):
        read_lines(str(tmp_path))


def test_an_empty_file_says_so(saved):
    items = read_lines(saved("\n"))
    assert items.count == 0
    assert "no items" in items.notices[0]


def test_a_file_that_changes_after_it_was_counted_is_refused(saved):
    items = read_lines(saved("a\n"))
    saved("a\nb\n")
    with pytest.raises(InputError, match="changed while"):
        list(items)


def test_a_large_file_is_read_in_flat_memory(saved):
    path = saved(("x" * 999 + "\n") * 20_000)
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_lines(path)) == 20_000
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("reader", [read_lines, read_jsonl])
def test_a_pipe_gives_each_item_as_its_line_arrives(pipe, reader):
    name, writer = pipe
    items = reader(name)
    flow = iter(items)
    for number, ending in enumerate(["\n", "\r", "\r\n"]):
        writer.write(f"{number}{ending}".encode())
        assert int(next(flow)) == number
    writer.close()
    assert (items.count, list(flow)) == (None, [])


def test_standard_input_flows_too():
    code = "from hive.inputs import read_lines\nfor s in read_lines('-'): print(ascii(s))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-uc", code], **pipes) as child:
        child.stdin.write("é\n".encode())
        assert child.stdout.readline() == b"'\\xe9'\n"


def test_a_line_that_may_be_a_comment_is_an_item_with_a_notice(saved):
    items = read_lines(saved("#00ff00\n# old\n# older\n"))
    [notice] = items.notices
    assert (items.count, "line 2: starts with #" in notice) == (3, True)


def test_json_values_keep_their_types(saved):
    items = read_jsonl(saved('\ufeff{"a": [1, 2.5]}\r\n\r\nnull\n "é" \n100000000000000000000'))
    assert list(items) == [{"a": [1, 2.5]}, None, "é", 10**20]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"a": }', "column 7"),
        ("[", "jq -c"),
        ("hello", "use --lines"),
        ("# note", "no comments"),
        ("1 2", "Extra data"),
        ('{"a": 1, "a": 2}', "'a' appears twice"),
        ("[" * 200_000, "nested too deeply"),
        ("9" * 5000, "digits"),
    ],
    ids=lambda value: value[:12],
)
def test_broken_json_is_refused_with_its_line(saved, line, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        read_jsonl(saved(f"1\n\n{line}\n2\n"))


def test_the_keys_of_all_objects_are_known_before_any_item(saved):
    assert read_jsonl(saved('{"b": 1}\n7\n{"a": 1, "b": 2}\n')).names() == ("b", "a")
    assert read_lines(saved("a\n")).names() == ()


def test_asking_a_pipe_for_its_keys_loses_no_item(pipe):
    name, writer = pipe
    items = read_jsonl(name)
    writer.write(b'{"a": 1}\n')
    assert items.names() == items.names() == ("a",)
    writer.write(b"2\n")
    writer.close()
    assert list(items) == [{"a": 1}, 2]
