"""Nodes on one machine copy each other's files, and fall back on sending them."""

import errno
import os
import threading

import pytest

from hive.blobs import content, store
from hive.blobs.voucher import Voucher
from tasksupport._blobs import signature
from tests.blobs.filling import overwrite, put
from tests.blobs.nodes import until
from tests.journal.small_disk import small_disk

DATA = os.urandom(9 * 2**20)


@pytest.fixture
def separate_machines():
    pass


@pytest.fixture
def sent(monkeypatch):
    sizes, send_file = [], content.send_file
    monkeypatch.setattr(
        content, "send_file", lambda *args: (sizes.append(args[2].size), send_file(*args))
    )
    return sizes


async def pass_along(node):
    client, overlord, drone = map(node, ["client", "overlord", "drone"])
    digest = put(client.store, DATA)
    assert await client.push([digest], overlord) is None
    assert await drone.fetch([digest], overlord) is None
    paths = [each.store.path(digest) for each in (client, overlord, drone)]
    assert all(path.read_bytes() == DATA for path in paths)
    assert all(each.transfers.has([digest]) for each in (client, overlord, drone))
    assert len({path.stat().st_ino for path in paths}) == 3


async def test_a_large_blob_is_copied_and_not_sent(node, sent):
    await pass_along(node)
    assert sent == []


async def test_it_is_copied_where_the_kernel_cannot_do_that(node, sent, monkeypatch):
    def refuse(*args):
        raise OSError(errno.EXDEV, "another disk")

    monkeypatch.setattr(os, "copy_file_range", refuse, raising=False)
    await pass_along(node)
    assert sent == []


async def test_it_is_sent_if_the_path_leads_nowhere(node, sent, monkeypatch):
    text = Voucher.text
    monkeypatch.setattr(Voucher, "text", lambda v: text(v._replace(path=f"/hidden{v.path}")))
    await pass_along(node)
    assert sent == [len(DATA)] * 2


async def test_a_file_that_was_damaged_after_its_hash_is_not_copied(node):
    holder, other = node("holder"), node("other")
    for move in (lambda d: other.fetch(d, holder), lambda d: holder.push(d, other)):
        digest = put(holder.store, DATA)
        overwrite(holder.store.path(digest), bytes(len(DATA)))
        assert (await move([digest])).kind == "lost"
        assert holder.files() == other.files() == set()


async def test_a_file_that_changes_during_the_copy_is_not_trusted(node, monkeypatch):
    holder, other = node("holder"), node("other")
    digest, copy = put(holder.store, DATA), store.Draft.copy

    def interfering(draft, file, offset, most):
        if offset:
            overwrite(holder.store.path(digest), bytes(len(DATA)))
        return copy(draft, file, offset, most)

    monkeypatch.setattr(store.Draft, "copy", interfering)
    assert (await other.fetch([digest], holder)).kind == "lost"
    assert other.files() == set()


async def test_a_long_copy_shows_its_progress_and_is_copied_on_once_whole(node, sent, monkeypatch):
    client, overlord = node("client", dead_after=2.0), node("overlord")
    digest, copy, seen = put(client.store, DATA), store.Draft.copy, threading.Event()

    def pausing(draft, file, offset, most):
        if offset:
            seen.wait(30)
        return copy(draft, file, offset, most)

    monkeypatch.setattr(store.Draft, "copy", pausing)
    results = []
    client.transfers.push([digest], overlord.address, results.append)
    await until(lambda: client.transfers.progress([digest]) == (8 * 2**20, len(DATA)))
    drone = node("drone")
    drone.transfers.fetch([digest], [overlord.address], results.append)
    copied = overlord.transfers._local.arrivals[digest].ended
    await until(lambda: copied.statistics().tasks_waiting)
    seen.set()
    await until(lambda: results == [None, None])
    assert sent == []


async def test_a_copy_that_does_not_fit_is_refused(node, tmp_path):
    with small_disk(tmp_path / "small", 4):
        large, small = node("large"), node("small")
        digest = put(large.store, DATA)
        assert (await large.push([digest], small)).kind == "no room"
        assert (await small.fetch([digest], large)).kind == "no room"


def test_a_voucher_opens_only_a_plain_file_with_the_blobs_name_and_signature(tmp_path):
    digest, other = "a" * 64, tmp_path / "other"
    other.write_bytes(b"private")
    seen = signature(other.stat())
    assert Voucher(str(other), seen).open(digest) is None
    (tmp_path / digest).symlink_to(other)
    assert Voucher(str(tmp_path / digest), seen).open(digest) is None
    (tmp_path / digest).unlink()
    (tmp_path / digest).write_bytes(b"private")
    assert Voucher(str(tmp_path / digest), seen).open(digest) is None
    assert [Voucher.parse(text) for text in ("", "3", '["path", [1]]')] == [None] * 3
