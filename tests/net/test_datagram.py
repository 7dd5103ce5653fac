from hypothesis import given
from hypothesis import strategies as st

from hive.net import datagram
from hive.wire import codec
from hive.wire.tasks import Address

SECRET = bytes(range(32))
NONCE = bytes(16)
nonces = st.binary(min_size=16, max_size=16)
addresses = st.builds(
    Address, st.text("abc.:-0123456789", max_size=255), st.integers(min_value=0, max_value=65535)
)


@given(nonces, addresses)
def test_each_kind_comes_back_as_it_was_sent(nonce, address):
    probe = datagram.parse(SECRET, datagram.probe(SECRET, nonce))
    assert probe == datagram.Probe(nonce, True, codec.PROTOCOL_VERSION)
    assert datagram.parse(SECRET, datagram.rebuff(nonce)) == datagram.Rebuff(nonce)
    answer = datagram.parse(SECRET, datagram.answer(SECRET, nonce, address))
    assert answer == datagram.Answer(nonce, codec.PROTOCOL_VERSION, address)


@given(st.text(max_size=300))
def test_no_reply_is_larger_than_a_probe(host):
    answer = datagram.answer(SECRET, NONCE, Address(host, 1)) or b""
    assert max(len(answer), len(datagram.rebuff(NONCE))) <= len(datagram.probe(SECRET, NONCE))


def test_another_key_is_not_believed():
    other = bytes(32)
    assert not datagram.parse(SECRET, datagram.probe(other, NONCE)).authentic
    assert datagram.parse(SECRET, datagram.answer(other, NONCE, Address("", 1))) is None


def believed(data):
    parsed = datagram.parse(SECRET, data)
    return isinstance(parsed, datagram.Answer) or getattr(parsed, "authentic", False)


def test_no_changed_bit_and_no_other_length_is_believed():
    for data in (datagram.probe(SECRET, NONCE), datagram.answer(SECRET, NONCE, Address("a", 1))):
        assert believed(data)
        assert not believed(data + b"\0")
        assert not any(believed(data[:size]) for size in range(len(data)))
        number = int.from_bytes(data)
        flipped = ((number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data)))
        assert not any(map(believed, flipped))


@given(st.sampled_from([b"", b"HIVE\1", b"HIVE\2", b"HIVE\3"]), st.binary(), st.booleans())
def test_garbage_is_never_believed(start, rest, padded):
    data = start + rest
    assert not believed(data.ljust(datagram.SIZE) if padded else data)
