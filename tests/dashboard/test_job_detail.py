import json
import math

from hive.client.core.outcomes import Update
from hive.dashboard import job_detail as limits
from hive.dashboard.job_detail import JobDetail
from hive.wire.messages import Progress, Running
from hive.wire.records import Notice, Output, Record, Report, Results
from hive.wire.tasks import Failure, Outcome, root_id

JOB = "0" * 12


def update(**fields):
    report = Report(**fields)
    return Update(Record("o", 0, Results(0, "drone"), at=1.0), report, list(report.outcomes))


def test_a_character_split_between_reports_is_whole_again():
    detail = JobDetail(0.0)
    for part in (b"caf\xc3", b"\xa9 \xff"):
        detail.on_update(update(output=(Output(root_id(3), 1, 1, part),)))
    view = detail.view(0.0)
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
    view = detail.view(0.0)
    assert [f["name"] for f in view["failures"]] == [f"task {n}" for n in range(limits.FAILURES)]
    traceback = view["failures"][0]["traceback"]
    assert traceback.startswith("start") and traceback.endswith("end")
    assert view["output_cut"] and view["output"][-1][2].endswith("x999")
    assert len(view["notices"]) == limits.NOTICES
    assert len(json.dumps(view)) < 700_000


def test_running_tasks_age_and_vanish_with_their_drone():
    detail = JobDetail(0.0)
    detail.on_progress(Progress(JOB, "lost", (Running(root_id(1)),)), 0.0)
    for now in (0.0, 5.0):
        tasks = Running(root_id(2), now, 10.0), Running(root_id(3), math.nan, math.inf)
        detail.on_progress(Progress(JOB, "alive", tasks), now)
    assert len(detail.view(5.0)["running"]) == 3
    assert detail.view(7.0)["running"] == [
        {"drone": "alive", "name": "task 2", "seconds": 7.0, "progress": (5.0, 10.0)},
        {"drone": "alive", "name": "task 3", "seconds": 7.0, "progress": None},
    ]
