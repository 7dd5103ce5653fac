import json
import pickle

from hive.client.core.outcomes import Update
from hive.dashboard import item_labels
from hive.dashboard import job_detail as limits
from hive.dashboard.job_detail import JobDetail
from hive.wire.codec import pack
from hive.wire.records import Item, Items, Notice, Open, Output, Record, Report, Results
from hive.wire.tasks import CANCELLED, Failure, Outcome, Spec, root_id


def update(**fields):
    report = Report(**fields)
    return Update(Record("o", 0, Results(0, "drone"), at=1.0), report, list(report.outcomes))


def test_a_character_split_between_reports_is_whole_again():
    detail = JobDetail(0.0)
    for part in (b"caf\xc3", b"\xa9 \xff"):
        detail.on_update(update(output=(Output(root_id(3), 1, 1, part),)))
    view = detail.view()
    assert view["output"] == [("task 3", 1, "café \ufffd")]
    assert not view["output_cut"]


def test_a_loud_failing_job_keeps_its_first_failures_and_its_last_output():
    detail = JobDetail(0.0)
    failure = Failure("error", "E", "m" * 10**5, "start" + "." * 10**5 + "end")
    for index in range(1000):
        task = root_id(index)
        output = Output(task, 1, 1, b"x" * 10**4 + b"%d" % index)
        outcome = Outcome(task, failure=failure)
        detail.on_update(
            update(output=(output,), notices=(Notice("info", str(index)),), outcomes=(outcome,))
        )
    view = detail.view()
    assert [f["name"] for f in view["failures"]] == [f"task {n}" for n in range(limits.FAILURES)]
    traceback = view["failures"][0]["traceback"]
    assert traceback.startswith("start") and traceback.endswith("end")
    assert view["output_cut"] and view["output"][-1][2].endswith("x999")
    assert len(view["notices"]) == limits.NOTICES
    assert len(json.dumps(view)) < 700_000


def test_ended_tasks_are_labelled_by_their_items_as_far_as_those_are_kept(monkeypatch):
    monkeypatch.setattr(item_labels, "ITEM_BYTES", 201)
    detail = JobDetail(0.0)
    rows = pack([Item(pickle.dumps(({"lr": lr},), 5)) for lr in ("0.1", "0.2")])
    for head, body in [
        (Open(Spec("map", "a.py", "0" * 64, "a.py")), b""),
        (Items(2, 5, first=10, step=5), b""),
        (Items(0, 2), rows),
        (Items(5, 7), rows),
    ]:
        detail.labels.on_record(Record("client", 0, head, body))
    failure = Failure("error", "E", "")
    outcomes = [Outcome(root_id(n), failure=failure, seconds=1.0) for n in (1, 4, 6)]
    withdrawn = Outcome(root_id(0), failure=CANCELLED)
    output = Output(root_id(0) + bytes(8), 1, 1, b"x")
    detail.on_update(update(outcomes=(*outcomes, withdrawn), output=(output,)))
    view = detail.view()
    assert [f["name"] for f in view["failures"]] == ["lr=0.2", "20", "task 6"]
    assert [bar.name for bar in view["timeline"]["lanes"][0]["bars"]][:2] == ["lr=0.2", "20"]
    assert view["output"] == [("a subtask of lr=0.1", 1, "x")]
