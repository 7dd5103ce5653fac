from hypothesis import given
from hypothesis import strategies as st

from hive.overlord.core.replication.job_state import JobState
from hive.wire.ranges import spans_of
from hive.wire.records import Cancel, Items, Open, Presence, Record, Redo, Results, Retry, Seal
from hive.wire.tasks import Spec

indexes = st.sets(st.integers(0, 7), max_size=5)
rounds = st.integers(0, 2)
results = st.builds(
    lambda round_, good, bad, generations: Results(
        round_, "d", spans_of(good), spans_of(bad - good), generations=tuple(generations.items())
    ),
    rounds,
    indexes,
    indexes,
    st.dictionaries(st.integers(0, 7), st.integers(1, 2), max_size=3),
)
redos = st.builds(Redo, st.integers(1, 2), indexes.map(spans_of), st.just(()))
presences = st.builds(
    Presence, st.integers(1, 2), rounds, st.sampled_from(["present", "silent", "gone", "left"])
)
heads = st.lists(
    results | st.builds(Cancel, rounds) | st.builds(Retry, rounds) | redos | presences, max_size=10
)


def fold(records):
    state = JobState()
    for record in records:
        state.apply(record)
    return state.status, state.round, set(state.done), set(state.failed)


def numbered(*heads):
    return [Record("o", number, head) for number, head in enumerate(heads)]


@given(heads, st.sampled_from(["map", "calls"]), st.booleans(), st.randoms())
def test_any_order_and_any_repeats_give_the_same_state(heads, kind, sealed, random):
    opening = Open(Spec(kind=kind, title="", bundle="0" * 64, script="a.py"))
    records = numbered(opening, Items(0, 4), Items(4, 8), *[Seal(8)] * sealed, *heads)
    muddled = records + random.choices(records, k=4)
    random.shuffle(muddled)
    assert fold(muddled) == fold(records)


def test_a_success_outranks_a_failure():
    failure, success = Results(0, "a", failed=((0, 1),)), Results(0, "b", succeeded=((0, 1),))
    assert fold(numbered(Items(0, 1), Seal(1), success, failure)) == ("done", 0, {0}, set())


def test_a_retry_voids_failures_and_the_cancellation_but_no_success():
    first = Results(0, "a", succeeded=((0, 1),), failed=((1, 2),))
    records = numbered(Items(0, 3), Seal(3), first, Cancel(0), Retry(1))
    assert fold(records[:-1]) == ("cancelled", 0, {0, 1}, {1})
    assert fold(records) == ("running", 1, {0}, set())


def test_a_job_is_not_done_while_some_of_its_items_have_yet_to_arrive():
    records = numbered(Items(0, 1), Seal(2), Results(0, "a", succeeded=((0, 2),)), Items(1, 2))
    assert fold(records[:-1])[0] == "running"
    assert fold(records)[0] == "done"
