from types import SimpleNamespace
from typing import get_args

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect

from hive import limits
from hive.errors import HiveError, ProtocolError
from hive.wire import codec, messages
from hive.wire.messages import Message
from hive.wire.records import Report

KINDS = get_args(Message)
texts = st.text(st.sampled_from("a\0é😀\udcff\ud800"), max_size=4)


def values(kind):
    """Any value of a declared type, so that new messages and fields are covered unasked."""
    match kind:
        case inspect.StructType() if kind.cls in (messages.Relay, messages.Tunnel):
            inner = st.just(messages.Forget("0" * 12))
            fields = [inner if f.name == "message" else values(f.type) for f in kind.fields]
            return st.builds(kind.cls, *fields)
        case inspect.StructType():
            return st.builds(kind.cls, *(values(field.type) for field in kind.fields))
        case inspect.UnionType():
            return st.one_of([values(member) for member in kind.types])
        case inspect.VarTupleType():
            return st.lists(values(kind.item_type), max_size=2).map(tuple)
        case inspect.TupleType():
            return st.tuples(*map(values, kind.item_types))
        case inspect.DictType():
            return st.dictionaries(values(kind.key_type), values(kind.value_type), max_size=2)
        case inspect.LiteralType():
            return st.sampled_from(kind.values)
        case inspect.IntType():
            return st.integers(-(2**63) if kind.ge is None else kind.ge, kind.le or 2**63 - 1)
        case inspect.FloatType():
            return st.floats(kind.ge, kind.le, allow_nan=False)
        case inspect.StrType():
            return st.from_regex(kind.pattern) if kind.pattern else texts
        case inspect.BytesType():
            return st.binary(min_size=kind.min_length or 0, max_size=kind.max_length or 20)
        case inspect.BoolType():
            return st.booleans()
        case inspect.NoneType():
            return st.none()
    raise NotImplementedError(kind)


SAMPLES = {kind: values(inspect.type_info(kind)) for kind in (*KINDS, Report)}
any_message = st.one_of([SAMPLES[kind] for kind in KINDS])
plain = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | texts
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=5,
)


def assert_read_or_refused(data):
    try:
        message = codec.unpack(data, Message)
    except ProtocolError as error:
        assert "unreadable" in str(error)
    else:
        assert type(message) in KINDS
        assert codec.pack(codec.unpack(codec.pack(message), Message)) == codec.pack(message)


def test_every_declared_message_belongs_to_the_protocol():
    assert set(messages.Tagged.__subclasses__()) == set(KINDS)


@pytest.mark.parametrize("kind", SAMPLES, ids=lambda kind: kind.__name__)
@settings(max_examples=15)
@given(data=st.data())
def test_every_message_comes_back_equal(kind, data):
    value = data.draw(SAMPLES[kind])
    assert codec.unpack(codec.pack(value), Message if kind in KINDS else kind) == value


@settings(max_examples=30)
@given(st.lists(any_message, max_size=4), st.sampled_from([1, 3, 10_000]))
def test_frames_are_found_however_the_stream_is_cut(sent, step):
    stream = b"".join(map(codec.frame, sent))
    reader, received = codec.FrameReader(), []
    for start in range(0, len(stream), step):
        reader.feed(stream[start : start + step])
        while (payload := reader.next()) is not None:
            received.append(codec.unpack(payload, Message))
    assert received == sent


def test_an_oversized_frame_is_refused_by_both_ends():
    reader = codec.FrameReader()
    reader.feed((limits.FRAME_BYTES + 1).to_bytes(4))
    with pytest.raises(ProtocolError, match="over the"):
        reader.next()
    with pytest.raises(HiveError, match="too large"):
        codec.frame(bytes(limits.FRAME_BYTES))


@given(st.binary())
def test_garbage_raises_only_protocol_errors(data):
    assert_read_or_refused(data)


@given(any_message, st.data())
def test_a_changed_byte_raises_only_protocol_errors(message, data):
    packed = bytearray(codec.pack(message))
    packed[data.draw(st.integers(0, len(packed) - 1))] = data.draw(st.integers(0, 255))
    assert_read_or_refused(packed)


@given(any_message, plain, st.data())
def test_a_field_of_another_type_raises_only_protocol_errors(message, intruder, data):
    whole = node = msgpack.unpackb(codec.pack(message), unicode_errors="surrogatepass")
    while True:
        place = data.draw(st.integers(0, len(node) - 1))
        if not (isinstance(node[place], list) and node[place]):
            break
        node = node[place]
    node[place] = intruder
    assert_read_or_refused(msgpack.packb(whole, unicode_errors="surrogatepass"))


@pytest.mark.parametrize(
    "data",
    [
        b"",
        msgpack.packb(["Unheard"]),
        msgpack.packb(["Forget"]),
        msgpack.packb(["Forget", "../../etc"]),
        msgpack.packb(["Forget", "0" * 12 + "\n"]),
        msgpack.packb(["Forget", b"0" * 12]),
        msgpack.packb(["Forget", "0" * 12]) + b"\0",
        msgpack.packb(["Forget", "0" * 12])[:-1],
        msgpack.packb(["GetStatus", -1]),
        msgpack.packb(["GetStatus", 2**63]),
        msgpack.packb(["GetStatus", "1"]),
        msgpack.packb(["GetStatus", msgpack.ExtType(1, b"x")]),
        msgpack.packb(["Stop", "0" * 12, ["a string, not bytes!"]]),
        b"\xdd\xff\xff\xff\xff",
        b"\x91" * 100_000,
        b"\x94\xa5Relay\xa0\xc3" * 5000,
    ],
    ids=lambda data: repr(data[:24]),
)
def test_what_breaks_the_declared_types_is_refused(data):
    with pytest.raises(ProtocolError):
        codec.unpack(data, Message)


@given(st.lists(st.integers(0, limits.BATCH_BYTES)))
def test_batches_keep_order_and_stop_growing_once_heavy(weights):
    weighed = [SimpleNamespace(weight=weight) for weight in weights]
    batches = [[value.weight for value in batch] for batch in codec.batches(weighed)]
    assert [weight for batch in batches for weight in batch] == weights
    assert all(batch and sum(batch[:-1]) < limits.BATCH_BYTES for batch in batches)
