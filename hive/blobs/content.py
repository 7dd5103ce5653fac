"""Moves the content of blobs between files and connections. It all runs in threads."""

import threading
import time
from functools import partial
from io import FileIO

import trio

from hive import limits
from hive.blobs.arrival import ArrivingBlob
from hive.blobs.meters import Meter
from hive.blobs.store import DamagedBlob
from hive.net.channel import BlockingChannel, ChannelError
from hive.system.files import read_into
from hive.wire.world import Loss

CHUNK_BYTES = limits.MIB
"""Large enough that handing each chunk to a thread costs little."""
CHUNK_SECONDS = 0.004
"""A chunk is cut short after this long, since each member of a chain delays the rest by as much."""


def send_file(channel: BlockingChannel, file: FileIO, meter: Meter) -> None:
    """Sends what the meter says is still to do. Raises DamagedBlob if it cannot be read."""
    _send_up_to(channel, file, meter, meter.size, _buffer_for(meter.size))


def send_arriving(
    channel: BlockingChannel, file: FileIO, meter: Meter, arrival: ArrivingBlob, timeout: float
) -> None:
    """Like `send_file`, for a file that is still growing."""
    buffer = _buffer_for(meter.size)
    while meter.done < meter.size:
        end = arrival.wait_beyond(meter.done, timeout)
        if end <= meter.done:
            raise ChannelError(Loss.CLOSED, f"blob {arrival.digest:.12} has stopped arriving")
        _send_up_to(channel, file, meter, end, buffer)


def receive(channel: BlockingChannel, arrival: ArrivingBlob, to_the_end: bool) -> None:
    """Reads the rest of the blob. On a fast link, a second thread hashes and writes meanwhile.

    With `to_the_end` it reads on after a failed write, so that the sender can be told of it.
    """
    left = arrival.size - arrival.offset
    buffers = [_buffer_for(left) for _ in range(2)]
    writing = threading.Lock()
    try:
        while left and (to_the_end or not arrival.failure):
            buffer = buffers[0][:left]
            count = channel.receive_into(buffer, time.monotonic() + CHUNK_SECONDS)
            left -= count
            writing.acquire()
            write = partial(arrival.write, buffer[:count])
            if count == CHUNK_BYTES and _start_thread(write, writing):
                buffers.reverse()
            else:
                write()
                writing.release()
    finally:
        writing.acquire()
    if arrival.failure:
        raise arrival.failure


def _buffer_for(size: int) -> memoryview:
    return memoryview(bytearray(min(size, CHUNK_BYTES)))


def _send_up_to(
    channel: BlockingChannel, file: FileIO, meter: Meter, end: int, buffer: memoryview
) -> None:
    while meter.done < end:
        try:
            count = read_into(file.fileno(), buffer[: end - meter.done], meter.done)
        except OSError:
            count = 0
        if not count:
            raise DamagedBlob(f"cannot read {file.name} to its end")
        channel.send(buffer[:count])
        meter.done += count


def _start_thread(work: "partial[None]", held: threading.Lock) -> bool:
    """Returns False if the system is out of threads. Otherwise the work's end releases `held`."""
    try:
        # Not concurrent.futures, which takes no work once the main thread has ended.
        trio.lowlevel.start_thread_soon(work, lambda _: held.release())
    except RuntimeError:
        return False
    return True
