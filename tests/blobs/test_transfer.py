import os
import struct
import time
from dataclasses import replace

import pytest
import trio

from hive import limits, settings
from hive.blobs import exchange, store
from hive.blobs.store import BlobStore
from hive.blobs.transfer import Transfers
from hive.net.key import Key
from hive.net.tls import Credentials, connect, listen, serve
from hive.wire.tasks import Address
from tests.blobs.filling import put
from tests.journal.small_disk import fill, small_disk

CREDENTIALS = Credentials(Key.generate())
ABSENT = "0" * 64


class Node:
    def __init__(self, nursery, folder, dead_after=30.0, port=0):
        self.store = BlobStore(folder, None, durable=True)
        network = replace(settings.network(), dead_after=dead_after)
        self.upstream = []
        self.transfers = Transfers(nursery, self.store, CREDENTIALS, network, lambda: self.upstream)
        self.address = start(nursery, self.transfers.serve, port)

    async def fetch(self, digests, *sources):
        addresses = [getattr(source, "address", source) for source in sources]
        return await verdict(self.transfers.fetch, digests, addresses)

    async def push(self, digests, target):
        return await verdict(self.transfers.push, digests, target.address)

    def files(self):
        return set(os.listdir(self.store.folder))


def start(nursery, handler, port=0):
    sock = listen("127.0.0.1", port)
    nursery.start_soon(serve, sock, CREDENTIALS, lambda channel, purpose: handler(channel))
    return Address(*sock.getsockname())


async def verdict(method, *args):
    sending, receiving = trio.open_memory_channel(1)
    method(*args, sending.send_nowait)
    assert receiving.statistics().current_buffer_used == 0, "a verdict came synchronously"
    return await receiving.receive()


async def gather(*calls):
    results = []

    async def run(call, *args):
        results.append(await call(*args))

    async with trio.open_nursery() as nursery:
        for call in calls:
            nursery.start_soon(run, *call)
    return results


@pytest.fixture
def node(nursery, tmp_path):
    return lambda name, **options: Node(nursery, tmp_path / name, **options)


@pytest.fixture
def sendings(monkeypatch):
    """The sizes of the contents that have crossed the network."""
    sizes = []
    send_file = exchange._send_file

    def counted(channel, file, size):
        sizes.append(size)
        send_file(channel, file, size)

    monkeypatch.setattr(exchange, "_send_file", counted)
    return sizes


def promising(size, content=b"", stalled=None):
    async def handler(channel):
        await channel.receive()
        await channel.send_all(struct.pack("!cQ", b"C", size) + content)
        if stalled is not None:
            stalled.set()
            await trio.sleep_forever()

    return handler


async def test_blobs_of_every_size_go_from_client_to_overlord_to_drone(node):
    client, overlord, drone = node("client"), node("overlord"), node("drone")
    contents = [os.urandom(size) for size in (0, 1, 2**14, 2**20 + 1, 9 * 2**20)]
    digests = [put(client.store, content) for content in contents]
    assert await client.push(digests, overlord) is None
    assert not drone.transfers.has(digests)
    assert await drone.fetch(digests, overlord) is None
    assert drone.files() == set(digests)
    assert [drone.store.path(digest).read_bytes() for digest in digests] == contents
    assert await drone.fetch(digests) is None


async def test_a_push_sends_only_what_is_lacking_and_touches_the_rest(node, sendings):
    client, overlord = node("client"), node("overlord")
    new, common = put(client.store, b"new"), put(client.store, b"common")
    theirs = [put(overlord.store, data) for data in (b"common", b"theirs")]
    for digest in theirs:
        os.utime(overlord.store.path(digest), (0, 0))
    assert await client.push([ABSENT, new, common, theirs[1]], overlord) is None
    assert sendings == [3]
    assert all(overlord.store.path(digest).stat().st_mtime > 0 for digest in theirs)


async def test_each_source_gives_what_it_has_and_failures_are_all_named(node):
    first, second, drone = node("first"), node("second"), node("drone")
    digests = [put(first.store, b"one"), put(second.store, b"two")]
    with listen("127.0.0.1", 0) as sock:
        gone = Address(*sock.getsockname())
    reason = await drone.fetch([ABSENT, *digests], gone, first, second)
    assert drone.files() == set(digests)
    assert f"nothing listens on {gone}" in reason
    assert f"{second.address} has no sound copy" in reason


async def test_fetches_and_pushes_of_one_blob_share_a_transfer(node, sendings):
    overlord, drone = node("overlord"), node("drone")
    digests = [put(overlord.store, bytes(2**20))]
    calls = [(drone.fetch, digests, overlord), (overlord.push, digests, drone)] * 10
    assert await gather(*calls) == [None] * 20
    assert sendings == [2**20]


async def test_a_crowd_of_transfers_both_ways_all_finish(node):
    a, b = node("a"), node("b")
    calls = []
    for _ in range(40):
        for one, other in ((a, b), (b, a)):
            digests = [put(other.store, os.urandom(50_000))]
            calls += [(one.fetch, digests, other), (other.push, digests, one)]
    assert await gather(*calls) == [None] * 160
    assert a.files() == b.files()


async def test_a_long_list_of_blobs_arrives_whole(node, sendings):
    client, overlord, drone = node("client"), node("overlord"), node("drone")
    digests = [put(client.store, b"%d" % number) for number in range(50)]
    assert await client.push(digests * 2, overlord) is None
    assert await drone.fetch(digests * 2, overlord) is None
    assert (drone.files(), len(sendings)) == (set(digests), 100)


async def test_a_server_goes_upstream_for_one_hop_only(node):
    drone, near, far, farther = map(node, ["drone", "near", "far", "farther"])
    near.upstream = [far.address]
    far.upstream = [farther.address]
    one_hop, two_hops = put(far.store, b"one"), put(farther.store, b"two")
    assert await drone.fetch([one_hop], near) is None
    assert "no sound copy" in await drone.fetch([two_hops], near)


async def test_nodes_that_are_upstream_of_each_other_do_not_wait_in_a_circle(node):
    a, b = node("a"), node("b")
    a.upstream = b.upstream = [a.address, b.address]
    verdicts = await gather(*[(a.fetch, [ABSENT], b), (b.fetch, [ABSENT], a)] * 10)
    assert all("no sound copy" in verdict for verdict in verdicts)


async def test_the_asker_is_kept_alive_while_upstream_is_slow(node, monkeypatch):
    drone, near, far = node("drone", dead_after=1.0), node("near"), node("far")
    near.upstream = [far.address]
    digest = put(far.store, b"slow")
    publish = store.Draft.publish

    def slow_disk(draft, expected):
        monkeypatch.setattr(store.Draft, "publish", publish)
        time.sleep(1.5)
        return publish(draft, expected)

    monkeypatch.setattr(store.Draft, "publish", slow_disk)
    assert await drone.fetch([digest], near) is None


async def test_a_damaged_copy_is_refused_and_its_holder_drops_it(node):
    bad, good, drone = node("bad"), node("good"), node("drone")
    digest = put(good.store, b"true")
    bad.store.path(digest).write_bytes(b"fake")
    assert "damaged" in await bad.push([digest], drone)
    assert bad.files() == drone.files() == set()
    bad.store.path(digest).write_bytes(b"")
    assert await drone.fetch([digest], bad, good) is None
    assert drone.store.path(digest).read_bytes() == b"true"
    assert bad.files() == set()


@pytest.mark.parametrize(
    ("handler", "words"),
    [
        (promising(100, b"half", trio.Event()), "silent"),
        (promising(100, b"half"), "closed"),
        (promising(limits.BLOB_BYTES + 1), "over the limit"),
    ],
)
async def test_a_source_that_breaks_its_promise_leaves_nothing(nursery, node, handler, words):
    drone = node("drone", dead_after=1.0)
    assert words in await drone.fetch([ABSENT], start(nursery, handler))
    assert drone.files() == set()


async def test_a_queue_for_a_silent_node_waits_out_one_timeout(nursery, node):
    channels = []

    async def mute(channel):
        channels.append(channel)
        await trio.sleep_forever()

    drone, source = node("drone", dead_after=0.5), start(nursery, mute)
    assert all(await gather(*[(drone.fetch, [ABSENT], source)] * 20))
    assert len(channels) <= 1


async def test_cancelling_ends_a_transfer_in_mid_flow(nursery, tmp_path):
    stalled = trio.Event()
    source = start(nursery, promising(100, b"half", stalled))
    async with trio.open_nursery() as life:
        drone = Node(life, tmp_path, dead_after=1000)
        drone.transfers.fetch([ABSENT], [source], pytest.fail)
        await stalled.wait()
        while not drone.files():
            await trio.sleep(0.005)
        life.cancel_scope.cancel()
    assert drone.files() == set()


async def test_a_restarted_source_is_dialled_again(node, nursery, tmp_path):
    drone = node("drone")
    async with trio.open_nursery() as life:
        source = Node(life, tmp_path / "source")
        first, second = put(source.store, b"1"), put(source.store, b"2")
        assert await drone.fetch([first], source) is None
        life.cancel_scope.cancel()
    assert await drone.fetch([second], node("source", port=source.address.port)) is None


async def test_a_full_disk_is_a_clear_verdict_in_both_directions(node, tmp_path, monkeypatch):
    with small_disk(tmp_path / "small", 4):
        large, small = node("large"), node("small")
        digest = put(large.store, bytes(5 * 2**20))
        assert "disk is full" in await large.push([digest], small)
        assert "disk is full" in await small.fetch([digest], large)

        send_file = exchange._send_file
        monkeypatch.setattr(
            exchange, "_send_file", lambda *args: (fill(small.store.folder), send_file(*args))
        )
        assert "disk is full" in await large.push([put(large.store, bytes(3 * 2**20))], small)
        assert small.files() == {"filler"}


async def test_a_request_that_breaks_the_rules_harms_only_its_channel(node):
    overlord, drone = node("overlord"), node("drone")
    channel = await connect(overlord.address, CREDENTIALS, "blobs")
    await channel.send_all(struct.pack("!c32sQI", b"P", bytes(32), 2**63, 10**6))
    assert b"larger than" in await channel.receive()
    await channel.send_all(b"?" * 45)
    assert await channel.receive() == b""
    channel.close()
    assert await drone.fetch([put(overlord.store, b"fine")], overlord) is None
