import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.dashboard.timeline import BARS, LANES, OTHERS, SLICES, Timeline
from hive.display.labels import numbered
from hive.wire.tasks import Failure, Outcome, root_id

BOOM = Failure("error", "ValueError", "boom")


def took(seconds, index=0, failure=None):
    return Outcome(root_id(index), failure=failure, seconds=seconds)


def test_long_tasks_end_at_their_report_and_short_ones_share_a_bar():
    timeline = Timeline(numbered)
    timeline.add("a", 10.0, [took(4, 1), took(2, 2, BOOM), *[took(1 / 64)] * 16])
    assert timeline.view()["lanes"][0]["bars"] == [
        (6.0, 10.0, 4, 1, 0, "task 1"),
        (8.0, 10.0, 2, 1, 1, "task 2"),
        (9.75, 10.0, 0.25, 16, 0, ""),
    ]


def test_a_report_of_output_alone_makes_no_lane():
    timeline = Timeline(numbered)
    timeline.add("a", 1.0, [])
    assert timeline.view()["lanes"] == []


def test_any_number_of_tasks_and_drones_fits_in_a_fixed_size():
    timeline = Timeline(numbered)
    for report in range(20_000):
        timeline.add(f"drone-{report % 200}", report * 5.0, [took(0.001), took(0.001, 1, BOOM)])
    view = timeline.view()
    assert len(view["lanes"]) == LANES + 1
    assert OTHERS in [lane["drone"] for lane in view["lanes"]]
    assert max(len(lane["bars"]) for lane in view["lanes"]) <= SLICES
    bars = [bar for lane in view["lanes"] for bar in lane["bars"]]
    assert (sum(bar.tasks for bar in bars), sum(bar.failed for bar in bars)) == (40_000, 20_000)


@given(st.lists(st.tuples(st.floats(-100, 1e7), st.floats(0, 1e5)), max_size=12))
def test_slices_keep_all_the_work_whatever_the_clocks_say(reports):
    timeline = Timeline(numbered)
    timeline._bars = BARS + 1
    for end, seconds in reports:
        timeline.add("a", end, [took(seconds)])
    view = timeline.view()
    json.dumps(view, allow_nan=False)
    bars = [bar for lane in view["lanes"] for bar in lane["bars"]]
    assert all(0 <= bar.start < bar.end for bar in bars)
    assert sum(bar.tasks for bar in bars) == len(reports)
    work = sum(seconds for _, seconds in reports)
    assert sum(bar.seconds for bar in bars) == pytest.approx(work, abs=0.02)
