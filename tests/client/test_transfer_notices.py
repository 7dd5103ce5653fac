from hive.blobs.meters import Meters
from hive.client.session.transfer_notices import TransferNotices
from hive.limits import MIB


class Clock:
    def __init__(self):
        self.time, self.timers = 0.0, []

    def now(self):
        return self.time

    def later(self, seconds, action):
        self.timers.append((self.time + seconds, action))

    def advance(self, seconds):
        end = self.time + seconds
        while self.timers and self.timers[0][0] <= end:
            self.time, action = self.timers.pop(0)
            action()
        self.time = end


def watched():
    clock, meters, texts = Clock(), Meters(), []
    notices = TransferNotices(clock, meters, "sending data", lambda n: texts.append(n.text))
    return clock, meters, notices, texts


def move(clock, meters, megabytes, seconds):
    with meters.measuring("digest", megabytes * MIB) as meter:
        for _ in range(seconds):
            meter.done += meter.size // seconds
            clock.advance(1)


def test_short_transfers_go_unmentioned_and_leave_no_timer():
    clock, meters, _, texts = watched()
    for _ in range(5):
        move(clock, meters, 20, 2)
        clock.advance(1)
    assert texts == clock.timers == []


def test_a_long_transfer_is_reported_less_and_less_often():
    clock, meters, _, texts = watched()
    move(clock, meters, 20, 1)
    clock.advance(1)
    move(clock, meters, 300, 30)
    assert texts == [f"sending data: {done} MiB of at least 300 MiB" for done in (30, 90, 210)]


def test_blobs_that_follow_each_other_count_as_one_transfer():
    clock, meters, _, texts = watched()
    for _ in range(2):
        move(clock, meters, 20, 2)
    assert texts == ["sending data: 30 MiB of at least 40 MiB"]


def test_a_transfer_that_another_reports_is_not_reported_twice():
    clock, meters, notices, texts = watched()
    for done in (20, 40, 60):
        move(clock, meters, 20, 2)
        notices.tell("sending packages", done * MIB, 60 * MIB)
    assert texts == [f"sending packages: {done} MiB of 60 MiB" for done in (20, 40, 60)]


def test_a_figure_that_stands_still_is_repeated_only_twice_a_minute():
    clock, _, notices, texts = watched()
    for _ in range(30):
        notices.tell("sending packages", 20 * MIB, 60 * MIB)
        clock.advance(2)
    assert texts == ["sending packages: 20 MiB of 60 MiB"] * 2
