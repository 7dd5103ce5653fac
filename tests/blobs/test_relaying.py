"""Chains on real sockets. A test decides how far each node's sending may get."""

import os
import select
import time
from collections import Counter
from math import inf

import pytest
import trio

from hive.blobs import chains, content
from hive.blobs.store import Draft
from hive.net import tls
from hive.net.channel import BlockingChannel
from hive.wire.world import Loss
from tests.blobs.filling import overwrite, put
from tests.blobs.nodes import Node, gather, until

SIZE = 4 * 2**20
DATA = os.urandom(SIZE)
PIECE = 2**14


class Links:
    """Counts, holds back and damages the content that each listening node sends."""

    def __init__(self, monkeypatch):
        self.sent = Counter()
        self.limits, self.damaging = {}, set()
        self.others_limit = inf
        real = BlockingChannel.send

        def send(channel, data):
            port = channel._sock.getsockname()[1]
            for start in range(0, len(data), PIECE):
                piece = bytes(data[start : start + PIECE])
                while self.sent[port] >= self.limits.get(port, self.others_limit):
                    time.sleep(0.005)
                    if has_ended(channel._sock):
                        raise channel._explain(ConnectionResetError())
                if port in self.damaging:
                    self.damaging.remove(port)
                    piece = bytes(len(piece))
                real(channel, memoryview(piece))
                self.sent[port] += len(piece)

        monkeypatch.setattr(BlockingChannel, "send", send)

    def hold(self, node, after):
        self.limits[node.address.port] = after

    def release(self):
        self.limits, self.others_limit = {}, inf

    def by(self, node):
        return self.sent[node.address.port]


def has_ended(sock):
    return bool(select.select([sock], [], [], 0)[0])


@pytest.fixture
def links(monkeypatch):
    # Holding content back must not make anyone seem slow or dead, nor delay what came before.
    monkeypatch.setattr(chains, "SLOW_FACTOR", inf)
    monkeypatch.setattr(chains.Chains, "_may_be_a_slow_head", lambda *_: False)
    monkeypatch.setattr(chains, "IDLE_SECONDS", inf)
    monkeypatch.setattr(chains, "SILENT_SECONDS", inf)
    monkeypatch.setattr(content, "CHUNK_SECONDS", 0)
    return Links(monkeypatch)


async def begin(receiver, digest, source):
    """Starts a fetch and waits for its first bytes. The list will hold its result."""
    results = []
    receiver.transfers.fetch([digest], [source.address], results.append)
    await until(lambda: receiver.transfers.progress([digest])[0])
    return results


async def ends(*fetches):
    await until(lambda: all(fetches))
    return [results[0] for results in fetches]


def has_the_data(digest, *receivers):
    return all(each.store.path(digest).read_bytes() == DATA for each in receivers)


async def test_each_receiver_passes_the_blob_on_while_it_arrives(node, links):
    origin, *drones = map(node, "abcde")
    digest = put(origin.store, DATA)
    links.hold(origin, SIZE // 2)
    fetches = [await begin(drone, digest, origin) for drone in drones]
    await until(lambda: drones[-1].transfers.progress([digest]) == (SIZE // 2, SIZE))
    links.release()
    assert await ends(*fetches) == [None] * 4 and has_the_data(digest, *drones)
    assert [links.by(each) for each in (origin, *drones)] == [SIZE] * 4 + [0]


async def test_the_drones_of_two_overlords_form_one_chain(node, links):
    first, second, near, far, late = map(node, "abcde")
    second.upstream = [first.address]
    digest = put(first.store, DATA)
    links.hold(first, SIZE // 2)
    fetches = [await begin(far, digest, second), await begin(near, digest, first)]
    links.release()
    assert await ends(*fetches) == [None, None]
    assert await late.fetch([digest], second) is None
    await until(lambda: links.by(near) == SIZE)
    assert [links.by(each) for each in (first, second, far)] == [SIZE] * 3


async def test_many_blobs_that_all_want_leave_their_origin_once(node, links):
    origin, *drones = map(node, "abcd")
    digests = [put(origin.store, os.urandom(2**19)) for _ in range(20)]
    assert await gather(*[(drone.fetch, digests, origin) for drone in drones]) == [None] * 3
    assert links.by(origin) == 20 * 2**19


async def test_a_node_that_does_not_listen_reads_from_the_node_it_asked(node, links):
    origin, overlord, client = map(node, "abc")
    client.transfers.on_listening(0)
    digest = put(origin.store, DATA)
    links.hold(origin, SIZE // 2)
    fetches = [await begin(overlord, digest, origin), await begin(client, digest, overlord)]
    links.release()
    assert await ends(*fetches) == [None, None] and has_the_data(digest, client)


async def test_a_relay_that_dies_costs_no_bytes(node, links, tmp_path):
    origin, first, last = map(node, "abc")
    digest = put(origin.store, DATA)
    links.hold(origin, SIZE // 2)
    async with trio.open_nursery() as life:
        relay = Node(life, tmp_path / "relay")
        fetches = [await begin(each, digest, origin) for each in (first, relay, last)]
        await until(lambda: last.transfers.progress([digest])[0] == SIZE // 2)
        life.cancel_scope.cancel()
    links.release()
    assert await ends(fetches[0], fetches[2]) == [None, None] and has_the_data(digest, last)
    assert links.by(origin) == SIZE
    assert relay.files() == set()


async def test_an_upload_that_is_cut_off_leaves_nothing_with_those_who_read_it(
    node, links, tmp_path
):
    overlord, *drones = map(node, "abc")
    links.others_limit = SIZE // 2
    async with trio.open_nursery() as life:
        client = Node(life, tmp_path / "client")
        digest = put(client.store, DATA)
        client.transfers.push([digest], overlord.address, pytest.fail)
        await until(lambda: overlord.transfers.progress([digest])[0] == SIZE // 2)
        assert client.transfers.progress([digest])[1] == SIZE
        fetches = [await begin(drone, digest, overlord) for drone in drones]
        life.cancel_scope.cancel()
    assert [failure.kind for failure in await ends(*fetches)] == ["lost", "lost"]
    await until(lambda: not any(each.files() for each in (overlord, *drones)))


async def test_a_chain_whose_keeper_dies_fails_and_leaves_nothing(node, links, tmp_path):
    drones = [node(name) for name in "abc"]
    async with trio.open_nursery() as life:
        origin = Node(life, tmp_path / "origin")
        digest = put(origin.store, DATA)
        links.hold(origin, SIZE // 2)
        fetches = [await begin(drone, digest, origin) for drone in drones]
        life.cancel_scope.cancel()
    assert [failure.kind for failure in await ends(*fetches)] == ["unreachable"] * 3
    assert not any(drone.files() for drone in drones)


def firewall(monkeypatch, hidden, rule):
    """Returns the list of the dials that it stops."""
    reach, stopped = tls._reach, []

    async def filtered(address, bind):
        if address not in [each.address for each in hidden]:
            return await reach(address, bind)
        stopped.append(address)
        if rule == "drop":
            await trio.sleep_forever()
        raise tls.ChannelError(Loss.REFUSED, "rejected")

    monkeypatch.setattr(tls, "_reach", filtered)
    return stopped


@pytest.mark.parametrize("rule", ["drop", "reject"])
async def test_drones_that_cannot_reach_each_other_try_once(node, links, monkeypatch, rule):
    origin, *drones = map(node, "abcd")
    stopped = firewall(monkeypatch, drones, rule)
    for _ in range(2):
        digest = put(origin.store, os.urandom(2**19))
        for drone in drones:
            assert await drone.fetch([digest], origin) is None
        assert len(stopped) == 2


async def test_a_drone_that_cannot_reach_the_keeper_reads_from_its_overlord(
    node, links, monkeypatch
):
    first, second, drone = map(node, "abc")
    digests = [put(first.store, data) for data in (DATA, DATA[1:])]
    assert await second.fetch(digests, first) is None
    stopped = firewall(monkeypatch, [first], "reject")
    for digest in digests:
        assert await drone.fetch([digest], second) is None
    assert len(stopped) == 1


async def test_a_blob_that_a_relay_damages_is_fetched_again_and_nobody_is_blamed(node, links):
    origin, *drones = map(node, "abcd")
    digest = put(origin.store, DATA)
    links.hold(origin, SIZE // 2)
    links.damaging.add(drones[0].address.port)
    fetches = [await begin(drone, digest, origin) for drone in drones]
    links.release()
    assert await ends(*fetches) == [None] * 3 and has_the_data(digest, origin, *drones)
    await until(lambda: links.by(origin) == 3 * SIZE)
    assert not any(each.damage for each in (origin, *drones))


async def test_a_damaged_original_is_deleted_and_the_blob_is_lost(node, links):
    origin, *drones = map(node, "abc")
    digest = put(origin.store, DATA)
    overwrite(origin.store.path(digest), bytes(SIZE))
    failures = await gather(*[(drone.fetch, [digest], origin) for drone in drones])
    assert [failure.kind for failure in failures] == ["lost", "lost"]
    assert not any(each.files() for each in (origin, *drones))


async def test_a_drone_gets_the_second_copy_that_its_overlord_tries(node, links):
    bad, good, overlord, drone = map(node, "abcd")
    overlord.upstream = [bad.address, good.address]
    digest = put(good.store, DATA)
    bad.store.path(digest).write_bytes(bytes(SIZE))
    assert await drone.fetch([digest], overlord) is None
    assert has_the_data(digest, drone) and bad.files() == set()


async def test_those_behind_a_stuck_relay_finish_without_it(node, links, monkeypatch):
    monkeypatch.setattr(chains, "SLOW_FACTOR", 3)
    origin, stuck, *others = (node(name, dead_after=1000) for name in "abcd")
    digest = put(origin.store, DATA)
    links.hold(stuck, PIECE)
    assert await stuck.fetch([digest], origin) is None
    fetches = [await begin(other, digest, origin) for other in others]
    assert await ends(*fetches) == [None, None] and has_the_data(digest, *others)


async def test_those_behind_a_slow_receiver_overtake_it(node, links, monkeypatch):
    monkeypatch.setattr(chains, "SLOW_FACTOR", 3)
    origin, first, slow, last = (node(name, dead_after=1000) for name in "abcd")
    digest = put(origin.store, DATA)
    write = Draft.write

    def write_slowly(draft, data):
        if draft._folder == slow.store.folder and not last.transfers.has([digest]):
            time.sleep(0.2)  # at this rate the blob would take longer than the test waits
        write(draft, data)

    monkeypatch.setattr(Draft, "write", write_slowly)
    assert await first.fetch([digest], origin) is None
    fetches = [await begin(each, digest, origin) for each in (slow, last)]
    assert await ends(*fetches) == [None, None] and has_the_data(digest, slow, last)
    assert links.by(slow) < SIZE
