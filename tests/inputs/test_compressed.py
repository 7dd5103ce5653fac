import gzip
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.errors import InputError
from hive.inputs import read_csv, read_json, read_jsonl, read_lines
from hive.inputs.compressed import gunzipped


@pytest.mark.parametrize(
    ("read", "text", "item"),
    [
        (read_lines, "é", "é"),
        (read_csv, "a;b\né;1", {"a": "é", "b": "1"}),
        (read_json, '["é"]', "é"),
        (read_jsonl, '"é"', "é"),
    ],
)
def test_every_reader_takes_gzip(saved, read, text, item):
    assert list(read(saved(gzip.compress(text.encode("utf-16"))))) == [item]


@given(
    st.lists(st.sampled_from([0, 1, 65_536, 65_537, 131_072]), min_size=1, max_size=3),
    st.integers(1, 500),
)
def test_joined_parts_come_back_in_small_chunks_wherever_they_are_cut(sizes, step):
    data = b"".join(gzip.compress(b"a" * size) for size in sizes) + b"\0" * 3
    chunks = list(gunzipped("f", (data[at : at + step] for at in range(0, len(data), step))))
    assert b"".join(chunks) == b"a" * sum(sizes)
    assert all(0 < len(chunk) <= 65_536 for chunk in chunks)


@pytest.mark.parametrize("tail", [b"", b"\0" * 8, b"more text"])
def test_a_damaged_file_is_refused_before_any_item(saved, tail):
    with pytest.raises(InputError, match="gzipped, but damaged"):
        read_lines(saved(gzip.compress(b"a\nb\n")[:-8] + tail))


def test_a_gzipped_pipe_is_read_as_it_arrives(pipe):
    name, writer = pipe
    packer = zlib.compressobj(wbits=31)
    writer.write(packer.compress(b"first\n") + packer.flush(zlib.Z_SYNC_FLUSH))
    assert next(iter(read_lines(name))) == "first"
