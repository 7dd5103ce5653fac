from hive.dashboard import overview as limits
from hive.dashboard.metrics import exposition
from hive.dashboard.overview import Overview
from tests.dashboard.rig import sample
from tests.dashboard.statuses import drone, status, summary


def test_drones_that_come_go_and_move_do_not_distort_throughput():
    overview = Overview()
    story = [
        [drone("a", 1000)],
        [drone("a", 1010), drone("b", 5000)],
        [drone("b", 5004)],
        [drone("a", 0), drone("b", 5004)],
        [drone("a", 1016), drone("b", 5004)],
    ]
    for second, drones in enumerate(story):
        overview.on_nodes(status(*drones), 2.0 * second)
    view = overview.view(8.0)
    assert [rate for _, rate, _, _ in view["samples"]] == [5, 2, 0, 3]
    assert [change[2:] for change in view["changes"]] == [
        ("a", "back"),
        ("a", "gone"),
        ("b", "joined"),
    ]


def test_a_lost_node_is_drawn_for_a_while():
    overview = Overview()
    overview.on_nodes(status(overlords="op"), 0.0)
    overview.on_nodes(status(), 1.0)
    assert [o["gone"] for o in overview.view(1.0)["overlords"]] == [False, True]
    overview.on_nodes(status(), 1.0 + limits.GONE_SECONDS)
    assert [o["name"] for o in overview.view(99.0)["overlords"]] == ["o"]


def test_churn_and_many_jobs_leave_the_view_small():
    overview = Overview()
    for step in range(1000):
        overview.on_nodes(status(drone(f"d{step}")), step / 100)
    overview.on_jobs([summary(0), *(summary(n, "done") for n in range(1, 1000))])
    view = overview.view(10.0)
    assert len(view["drones"]) == limits.GONE_NODES + 1
    assert (len(view["samples"]), len(view["changes"])) == (limits.SAMPLES, limits.CHANGES)
    assert len(view["jobs"]) == limits.JOBS_SHOWN
    assert [job["created"] for job in view["jobs"][:2]] == [0, 999]
    assert view["states"] == {"running": 1, "done": 999}


def test_metrics_keep_hostile_text_inside_its_label():
    title = 'x"} 1\nhive_up 0\n\\n é\\'
    overview = Overview()
    overview.on_nodes(status(drone("bad\udcffname", 12)), 0.0)
    overview.on_jobs([summary(1, title=title), summary(2, "failed")])
    text = exposition(overview).decode()
    assert sample(text, "hive_job_tasks", title=title, state="pending") == 6
    assert sample(text, "hive_drone_tasks_finished_total", drone="bad?name") == 12
    assert sample(text, "hive_jobs", state="failed") == 1
    assert [line for line in text.split("\n") if line.startswith("hive_up")] == ["hive_up 1"]


def test_metrics_give_no_old_figures_during_an_outage():
    overview = Overview()
    overview.on_nodes(status(drone("a")), 0.0)
    overview.on_outage("silence", 5.0)
    lines = exposition(overview).decode().splitlines()
    assert [line for line in lines if not line.startswith("#")] == ["hive_up 0"]
