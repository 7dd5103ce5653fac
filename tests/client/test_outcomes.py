"""The choice of one outcome for each root task."""

from hive.client.core.outcomes import OutcomeTracker
from hive.wire.codec import pack
from hive.wire.records import Record, Report, Results, Retry
from hive.wire.tasks import Failure, Outcome, root_id


def test_a_failure_from_before_a_retry_does_not_count_even_with_no_word_from_the_home():
    tracker = OutcomeTracker()
    tracker.on_other_record(Record("client", 0, Retry(1)))
    failed = Outcome(root_id(0), failure=Failure("error", "ValueError", ""))
    succeeded = Outcome(root_id(0), b"value")
    found = []
    for number, (head, outcome) in enumerate(
        [(Results(0, "d", failed=((0, 1),)), failed), (Results(1, "d", ((0, 1),)), succeeded)]
    ):
        record = Record("drone", number, head, pack(Report(outcomes=(outcome,))))
        found += tracker.on_results(record, head).outcomes
    assert found == [succeeded]
