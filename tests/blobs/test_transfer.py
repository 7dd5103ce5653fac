import os
import struct
import time
from functools import partial

import pytest
import trio
import trio.testing

from hive import limits
from hive.blobs import content, store
from hive.net.tls import connect, listen
from hive.wire.tasks import Address
from tests.blobs.filling import overwrite, put
from tests.blobs.nodes import CREDENTIALS, Node, gather, start, until
from tests.journal.small_disk import fill, small_disk

ABSENT = "0" * 64


@pytest.fixture
def sendings(monkeypatch):
    """The sizes of the contents that have crossed the network."""
    sizes = []
    send_file = content.send_file

    def counted(channel, file, meter):
        sizes.append(meter.size)
        send_file(channel, file, meter)

    monkeypatch.setattr(content, "send_file", counted)
    return sizes


def promising(size, data=b"", stalled=None):
    async def handler(channel):
        await channel.receive()
        await channel.send_all(struct.pack("!cQH", b"C", size, 0) + data)
        if stalled is not None:
            stalled.set()
            await trio.sleep_forever()

    return handler


async def test_blobs_of_every_size_go_from_client_to_overlord_to_drone(node):
    client, overlord, drone = node("client"), node("overlord"), node("drone")
    contents = [os.urandom(size) for size in (0, 1, 2**14, 2**20 + 1, 9 * 2**20)]
    digests = [put(client.store, data) for data in contents]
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
    assert await client.push([new, common, theirs[1]], overlord) is None
    assert sendings == [3]
    assert all(overlord.store.path(digest).stat().st_mtime > 0 for digest in theirs)


async def test_each_source_gives_what_it_has_and_only_answers_prove_a_loss(node):
    first, second, drone = node("first"), node("second"), node("drone")
    digests = [put(first.store, b"one"), put(second.store, b"two")]
    with listen("127.0.0.1", 0) as sock:
        gone = Address(*sock.getsockname())
    failure = await drone.fetch([ABSENT, *digests], gone, first, second)
    assert drone.files() == set(digests)
    assert (failure.kind, failure.digests) == ("unreachable", (ABSENT,))
    assert f"nothing listens on {gone}" in failure.text
    failure = await drone.fetch([ABSENT, *digests], first, second)
    assert (failure.kind, failure.digests) == ("lost", (ABSENT,))
    assert f"{second.address} has no sound copy" in failure.text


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
    assert (await drone.fetch([two_hops], near)).kind == "lost"


async def test_nodes_that_are_upstream_of_each_other_do_not_wait_in_a_circle(node):
    a, b = node("a"), node("b")
    a.upstream = b.upstream = [a.address, b.address]
    failures = await gather(*[(a.fetch, [ABSENT], b), (b.fetch, [ABSENT], a)] * 10)
    assert all(failure.kind == "lost" for failure in failures)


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
    assert (await bad.push([digest], drone)).kind == "lost"
    assert bad.files() == drone.files() == set()
    bad.store.path(digest).write_bytes(b"")
    assert await drone.fetch([digest], bad, good) is None
    assert drone.store.path(digest).read_bytes() == b"true"
    assert bad.files() == set()
    assert bad.damage == [digest, digest]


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
    failure = await drone.fetch([ABSENT], start(nursery, handler))
    assert failure.kind == "unreachable" and words in failure.text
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


async def test_progress_counts_the_bytes_of_a_blob_while_it_arrives(nursery, node):
    drone = node("drone")
    source = start(nursery, promising(3 * 2**20, bytes(2**20), trio.Event()))
    assert drone.transfers.progress([ABSENT]) == (0, 0)
    drone.transfers.fetch([ABSENT], [source], pytest.fail)
    await until(lambda: drone.transfers.progress([ABSENT])[0])
    done, total = drone.transfers.progress([ABSENT])
    assert 0 < done <= 2**20 and total == 3 * 2**20
    assert drone.transfers.progress(["1" * 64]) == (0, 0)


async def test_progress_counts_a_blob_once_however_many_pushes_name_it(nursery, node):
    asked, failures = [], []

    async def mute(channel):
        asked.append(await channel.receive())
        await trio.sleep_forever()

    client, target = node("client"), start(nursery, mute)
    shared, last = put(client.store, bytes(1000)), put(client.store, bytes(7))
    for digest in [shared] * 4 + [last]:
        client.transfers.push([digest], target, failures.append)
    await until(lambda: len(asked) >= 2 and client.transfers.progress([last])[1])
    await trio.testing.wait_all_tasks_blocked(0.05)
    assert client.transfers.outgoing.left() == 1007 and not failures


async def test_a_restarted_source_is_dialled_again(node, nursery, tmp_path):
    drone = node("drone")
    async with trio.open_nursery() as life:
        source = Node(life, tmp_path / "source")
        first, second = put(source.store, b"1"), put(source.store, b"2")
        assert await drone.fetch([first], source) is None
        life.cancel_scope.cancel()
    assert await drone.fetch([second], node("source", port=source.address.port)) is None


async def test_a_full_disk_is_a_clear_failure_in_both_directions(node, tmp_path, monkeypatch):
    with small_disk(tmp_path / "small", 4):
        large, small = node("large"), node("small")
        digest = put(large.store, bytes(5 * 2**20))
        fitting = [put(large.store, b"pushed"), put(large.store, b"fetched")]
        for failure in (
            await large.push([digest, fitting[0]], small),
            await small.fetch([digest, fitting[1]], large),
        ):
            assert (failure.kind, failure.digests) == ("no room", (digest,))
            assert "disk is full" in failure.text

        send_file = content.send_file
        monkeypatch.setattr(
            content, "send_file", lambda *args: (fill(small.store.folder), send_file(*args))
        )
        assert (await large.push([put(large.store, bytes(3 * 2**19))], small)).kind == "no room"
        assert small.files() == {"filler", *fitting}


async def test_a_request_that_breaks_the_rules_harms_only_its_channel(node):
    overlord, drone = node("overlord"), node("drone")
    channel = await connect(overlord.address, CREDENTIALS, "blobs")
    await channel.send_all(struct.pack("!c32sQIHH", b"P", bytes(32), 2**63, 10**6, 0, 0))
    assert b"larger than" in await channel.receive()
    await channel.send_all(b"?" * 49)
    assert await channel.receive() == b""
    channel.close()
    assert await drone.fetch([put(overlord.store, b"fine")], overlord) is None


async def test_a_fetch_checks_what_is_here_and_replaces_what_is_damaged(node, sendings):
    overlord, before = node("overlord"), node("drone")
    contents = [b"sound", b"flipped", b"emptied", b"deleted"]
    digests = [put(overlord.store, data) and put(before.store, data) for data in contents]
    overwrite(before.store.path(digests[1]), b"flopped")
    overwrite(before.store.path(digests[2]), b"")
    before.store.path(digests[3]).unlink()
    drone = node("drone")
    assert not drone.transfers.has(digests[:1])
    failure = await drone.fetch(digests)
    assert (failure.kind, failure.digests) == ("lost", tuple(digests[1:]))
    assert drone.transfers.has(digests[:1]) and drone.files() == {digests[0]}
    assert await drone.fetch(digests, overlord) is None
    assert [drone.store.path(digest).read_bytes() for digest in digests] == contents
    assert len(sendings) == 3


async def test_a_push_replaces_the_targets_damaged_copy(node):
    client, overlord = node("client"), node("overlord")
    digest = put(client.store, b"true") and put(overlord.store, b"true")
    overwrite(overlord.store.path(digest), b"fake")
    assert await client.push([digest], overlord) is None
    assert overlord.store.path(digest).read_bytes() == b"true"


async def test_a_push_names_what_nobody_has_and_sends_the_rest(node):
    drone, near, far = node("drone"), node("near"), node("far")
    near.upstream = [far.address]
    sound, upstream = put(drone.store, b"sound"), put(far.store, b"never on the drone")
    damaged = put(near.store, b"true")
    overwrite(near.store.path(damaged), b"fake")
    failure = await drone.push([ABSENT, damaged, sound, upstream], near)
    assert (failure.kind, failure.digests) == ("lost", (ABSENT, damaged))
    assert near.files() == {sound, upstream}


async def test_a_blob_is_not_lost_while_an_upstream_node_cannot_be_asked(node):
    drone, near = node("drone"), node("near")
    with listen("127.0.0.1", 0) as sock:
        near.upstream = [Address(*sock.getsockname())]
    for failure in (await drone.fetch([ABSENT], near), await drone.push([ABSENT], near)):
        assert failure.kind == "unreachable"
        assert f"nothing listens on {near.upstream[0]}" in failure.text


async def test_a_missing_blob_is_reported_once_however_often_it_is_asked_for(node):
    overlord, drone = node("overlord"), node("drone")
    for _ in range(3):
        await drone.fetch([ABSENT], overlord)
    assert overlord.damage == [ABSENT]


async def test_a_source_with_no_room_for_a_blob_says_where_it_is(node, tmp_path):
    with small_disk(tmp_path / "near", 1):
        drone, near, far = node("drone"), node("near"), node("far")
        near.upstream = [far.address]
        digest = put(far.store, bytes(2**21))
        assert (await drone.push([digest], near)).kind == "no room"
        assert await drone.fetch([digest], near) is None
        assert near.files() == set()


async def test_a_copy_is_taken_from_whoever_has_it_before_anyone_goes_upstream(node):
    asker, empty, holder = node("asker"), node("empty"), node("holder")
    empty.upstream = [holder.address]
    assert await asker.fetch([put(holder.store, b"data")], empty, holder) is None
    assert empty.files() == set()


async def test_a_pushed_blob_is_expected_until_the_core_asks_for_it_once_per_push(node):
    client, overlord = node("client"), node("overlord")
    digests = [put(client.store, b"bundle of two jobs")]
    for _ in range(2):
        assert await client.push(digests, overlord) is None
    assert overlord.transfers.has(digests)
    assert overlord.transfers.expected.digests() == set(digests)
    assert await overlord.fetch(digests) is None
    assert overlord.transfers.expected.digests() == set()


async def test_a_push_says_that_all_has_left_only_while_the_target_is_storing(node):
    source, target = node("a"), node("b")
    old, new = put(source.store, b"old"), put(source.store, b"new")
    put(target.store, b"old")
    for digests, expected in (([old], [None]), ([new], ["sent", None])):
        events = []
        source.transfers.push(
            digests, target.address, events.append, partial(events.append, "sent")
        )
        await until(lambda seen=events: None in seen)
        assert events == expected
