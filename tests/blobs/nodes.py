"""Nodes that only move blobs, on loopback."""

import os
from dataclasses import replace

import trio

from hive import settings
from hive.blobs.store import BlobStore
from hive.blobs.transfer import Transfers
from hive.net.key import Key
from hive.net.tls import Credentials, listen, serve
from hive.wire.tasks import Address

CREDENTIALS = Credentials(Key.generate())


class Node:
    def __init__(self, nursery, folder, dead_after=30.0, port=0):
        self.store = BlobStore(folder, None, durable=True)
        network = replace(settings.network(), dead_after=dead_after)
        self.upstream, self.damage = [], []
        self.transfers = Transfers(
            nursery, self.store, CREDENTIALS, network, lambda: self.upstream, self.damage.append
        )
        self.address = start(nursery, self.transfers.serve, port)
        self.transfers.on_listening(self.address.port)

    async def fetch(self, digests, *sources):
        addresses = [getattr(source, "address", source) for source in sources]
        return await answer(self.transfers.fetch, digests, addresses)

    async def push(self, digests, target):
        return await answer(self.transfers.push, digests, target.address)

    def files(self):
        return set(os.listdir(self.store.folder))


def start(nursery, handler, port=0):
    sock = listen("127.0.0.1", port)
    nursery.start_soon(serve, sock, CREDENTIALS, lambda channel, purpose: handler(channel))
    return Address(*sock.getsockname())


async def answer(method, *args):
    sending, receiving = trio.open_memory_channel(1)
    method(*args, sending.send_nowait)
    assert receiving.statistics().current_buffer_used == 0, "an answer came synchronously"
    return await receiving.receive()


async def gather(*calls):
    results = []

    async def run(call, *args):
        results.append(await call(*args))

    async with trio.open_nursery() as nursery:
        for call in calls:
            nursery.start_soon(run, *call)
    return results


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.005)
