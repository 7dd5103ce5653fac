"""The bookkeeping of chains, driven by a model in which bytes flow at each link's rate."""

from collections import Counter
from random import Random

import pytest

from hive.blobs.chains import REPORT_SECONDS, SILENT_SECONDS, Chains, MemberReport, MemberState
from hive.wire.tasks import Address

RATE = 25e6
STEP = 0.01
KEEPER = None


def nodes(count):
    return [Address(f"host{number}", 1) for number in range(count)]


class Model:
    """Each node reports on time, and hears of a new source at once."""

    def __init__(self, size=50e6):
        self.size, self.now, self.chains = size, 0.0, Chains()
        self.up, self.down = {}, {}
        self.offsets, self.sources, self.due, self.finished = {}, {}, {}, {}
        self.sent, self.received = Counter(), Counter()
        self.digest = "first"
        self.moves = 0

    def report(self, node, state=MemberState.RECEIVING):
        report = MemberReport(state, self.offsets.setdefault(node, 0), self.received[node])
        self.chains.on_report(self.digest, self.size, node, report, self.now)
        self.moves += self.chains.has_new_source(self.digest, node) and report.offset > 0
        self.sources[node] = self.chains.assign_source(self.digest, node)
        self.due[node] = self.now + REPORT_SECONDS
        return self.sources[node]

    def join(self, joining):
        return [self.report(node) for node in joining]

    def next_blob(self):
        self.digest += " and another"
        self.offsets, self.due, self.finished = {}, {}, {}

    def run(self, seconds=100):
        end = self.now + seconds
        while self.due and self.now < end:
            self.now += STEP
            readers, before = Counter(self.sources[node] for node in self.due), dict(self.offsets)
            for node in list(self.due):
                source = self.sources[node]
                rate = min(self.down.get(node, RATE), self.up.get(source, RATE) / readers[source])
                there = before[source] if source else self.size
                self._deliver(node, max(0, min(rate * STEP, there - before[node])))
            for node in self.due:
                if self.chains.has_new_source(self.digest, node):
                    self.sources[node] = self.chains.assign_source(self.digest, node)
                    self.moves += 1

    def _deliver(self, node, count):
        self.offsets[node] += count
        self.received[node] += count
        self.sent[self.sources[node]] += count
        if self.offsets[node] >= self.size:
            self.report(node, MemberState.DONE)
            del self.due[node]
            self.finished[node] = self.now
        elif self.now >= self.due[node]:
            self.report(node)


@pytest.mark.parametrize("count", [1, 2, 7, 25])
def test_each_link_carries_the_blob_about_once(count):
    model = Model()
    assert model.join(nodes(count)) == [KEEPER, *nodes(count - 1)]
    model.run()
    assert len(model.finished) == count
    assert model.now < 2.1 + count * 2 * STEP
    assert max(model.sent.values()) < 1.02 * model.size


@pytest.mark.parametrize("places", [[0], [1], [3], [6], [0, 1], [2, 3], [1, 4]])
def test_slow_links_hold_up_the_others_only_briefly(places):
    model, members = Model(), nodes(7)
    slow = [members[place] for place in places]
    model.up = model.down = dict.fromkeys(slow, RATE / 10)
    model.join(members)
    model.run()
    assert len(model.finished) == 7
    assert max(model.finished[node] for node in members if node not in slow) < 2.3 + 0.9 * len(slow)


@pytest.mark.parametrize("seed", range(40))
def test_members_that_stall_for_a_moment_do_not_end_up_behind_a_slow_link(seed):
    model, members, random = Model(), nodes(7), Random(seed)
    slow = random.choice(members)
    model.up = {slow: RATE / 10}
    model.join(members)
    for _ in range(6):
        model.down = dict.fromkeys(random.sample(members, 5), RATE / 12) | model.up
        model.run(0.5)
    model.down = model.up
    model.run()
    assert max(model.finished[node] for node in members if node != slow) < 9


def test_a_member_that_is_slow_only_at_sending_costs_one_more_pass_at_most():
    model, members = Model(), nodes(5)
    model.up[members[2]] = RATE / 10
    model.join(members)
    model.run()
    assert len(model.finished) == 5 and model.now < 6


@pytest.mark.parametrize(("rate", "heads"), [(RATE, 1), (RATE / 10, 4)])
def test_only_a_few_other_heads_are_tried(rate, heads):
    model = Model()
    model.up[KEEPER] = rate
    model.join(nodes(5))
    model.run()
    assert model.moves == 2 * heads


def test_a_node_that_was_slow_is_kept_behind_the_others_for_the_next_blob():
    model, (first, slow, last) = Model(), nodes(3)
    model.down[slow] = RATE / 10
    model.join([first, slow, last])
    model.run()
    model.next_blob()
    assert model.join([slow, first, last, slow]) == [KEEPER, KEEPER, first, last]


def test_a_latecomer_that_was_slow_for_an_earlier_blob_does_not_stay_behind_a_slow_link():
    model, (first, slow, recovered) = Model(), nodes(3)
    model.down = {recovered: RATE / 10}
    model.join([first, recovered])
    model.run()
    model.next_blob()
    model.up = model.down = {slow: RATE / 10}
    model.join([first, slow])
    model.run(3)
    joined = model.now
    model.join([recovered])
    model.run()
    assert model.finished[recovered] - joined < 3


def test_a_latecomer_reads_from_a_member_that_is_done_until_the_keeper_falls_idle():
    model, (early, late, later) = Model(), nodes(3)
    model.join([early])
    model.run()
    assert model.report(late) == early
    model.run()
    model.now += 60
    assert model.report(later) is KEEPER


def test_a_member_that_falls_silent_or_gives_up_is_left_out():
    model, (first, silent, quitter, last) = Model(), nodes(4)
    model.join([first, silent, quitter, last])
    model.report(quitter, MemberState.GAVE_UP)
    assert model.report(last) == silent
    del model.due[silent], model.due[quitter]
    model.run(SILENT_SECONDS + 2 * REPORT_SECONDS)
    assert silent not in (model.sources[first], model.sources[last])


def test_a_failed_source_is_skipped_for_that_blob_only():
    model, (first, second, third) = Model(), nodes(3)
    model.join([first, second, third])
    assert model.report(third, MemberState.SOURCE_FAILED) == first
    model.next_blob()
    assert model.join([first, second, third]) == [KEEPER, first, second]


def test_nodes_that_cannot_reach_each_other_try_once_and_then_read_from_the_keeper():
    model, members = Model(), nodes(6)
    model.join(members)
    for node in reversed(members[1:]):
        assert model.report(node, MemberState.SOURCE_UNREACHABLE) is KEEPER
    model.next_blob()
    assert model.join([members[0], *reversed(members[1:])]) == [KEEPER] * 6
    model.now += 1000
    model.next_blob()
    assert model.join(members) == [KEEPER, *members[:-1]]


def test_a_node_that_cannot_reach_one_source_gets_one_that_others_have_reached():
    model, (first, hidden, last) = Model(size=10e6), nodes(3)
    model.join([first, hidden])
    model.run()
    assert model.report(last) == hidden
    assert model.report(last, MemberState.SOURCE_UNREACHABLE) == first
    assert model.report(last, MemberState.SOURCE_UNREACHABLE) is KEEPER
