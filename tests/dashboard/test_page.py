import json

import pytest
from msgspec.structs import replace
from selenium.webdriver import ActionChains, Keys

from hive.dashboard.overview import Overview
from hive.net.key import ensure_key
from hive.wire.messages import MachineLoad
from tests.cluster import wait_for
from tests.dashboard.rig import Dashboard, open_browser
from tests.dashboard.statuses import drone, status, summary

MARKUP = "<img src=x onerror=alert(1)>"
SCRIPT = """
    import sys, time, tasksupport

    if sys.argv[1] == "0":
        print("said", sys.argv[2], flush=True)
        raise ValueError(sys.argv[2] + "\\udcff")
    tasksupport.CurrentTask.progress(3, 8)
    time.sleep(600)
"""
DRAW = """
    const [hive, done] = [JSON.parse(arguments[0]), arguments[1]];
    import("/_/static/ring.js").then(({ ring }) => {
        const drawing = document.body.appendChild(ring(hive.overlords, hive.drones));
        const boxes = (selector) =>
            [...drawing.querySelectorAll(selector)].map((node) => node.getBoundingClientRect());
        const found = [drawing.getBoundingClientRect(), boxes("rect"), boxes(".wax")];
        drawing.remove();
        done(JSON.stringify(found));
    });
"""
DRAW_PAGE = """
    const [hive, done] = [JSON.parse(arguments[0]), arguments[1]];
    import("/_/static/hive.js").then(({ hivePage }) => {
        const page = document.createElement("div");
        page.append(...hivePage(hive));
        const cells = (row) => [...row.cells].map((cell) => cell.textContent);
        const rows = (id) => [...page.querySelectorAll(`#${id} tbody tr`)].map(cells);
        done([rows("drones"), rows("jobs")]);
    });
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


def text(browser, selector):
    script = "return document.querySelector(arguments[0])?.textContent.toWellFormed() ?? ''"
    return browser.execute_script(script, selector)


def see(browser, selector, words):
    wait_for(lambda: words in text(browser, selector), f"{words!r} in {selector}")


def press(browser, element):
    """Reaches it by keyboard alone."""
    for _ in range(20):
        if browser.execute_script("return document.activeElement.id") == element:
            return ActionChains(browser).send_keys(Keys.ENTER).perform()
        ActionChains(browser).send_keys(Keys.TAB).perform()
    pytest.fail(f"Tab does not reach #{element}")


def fits_a_phone(browser):
    metrics = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    return width <= 360


def test_a_job_is_found_read_and_cancelled_from_the_page(cluster, browser):
    overlord = cluster.overlord("--slots", 1)
    assert overlord.address
    dashboard = Dashboard(cluster)
    browser.get(dashboard.url)
    browser.get_log("browser")
    see(browser, "#overlords", overlord.name)
    see(browser, "#jobs", "No jobs yet")
    assert "token" not in browser.current_url

    script = cluster.script("job.py", SCRIPT)
    items = cluster.script("items.txt", f"0\nitem {MARKUP}\n")
    words = "map", "--detach", "--lines", items, script, MARKUP
    job = cluster.run(*words, env={"LOGNAME": f"ana{MARKUP}"}).stdout.strip()
    see(browser, "#jobs", f"job.py '{MARKUP}'")
    see(browser, "#jobs", f"ana{MARKUP}@")
    see(browser, "#running", f"item {MARKUP}")
    assert browser.execute_script("return document.querySelectorAll('main img').length") == 0
    see(browser, "#ring", "100%")
    assert fits_a_phone(browser)
    press(browser, f"job-{job}")
    see(browser, "#job", MARKUP)
    browser.refresh()
    see(browser, "#failures pre", f"ValueError: {MARKUP}")
    see(browser, "#failures pre", 'job.py", line 6')
    see(browser, "#output", f"said {MARKUP}")
    see(browser, "#running", "3 of 8")
    see(browser, "#timeline", "1 failed")
    assert browser.execute_script("return document.querySelectorAll('main img').length") == 0
    assert fits_a_phone(browser)

    press(browser, "cancel")
    press(browser, "confirm")
    see(browser, "#job .badge", "cancelled")
    assert [j["state"] for j in json.loads(cluster.run("jobs", "--json").stdout)] == ["cancelled"]
    # A script error or a breach of the content security policy would be logged.
    assert [e for e in browser.get_log("browser") if e["source"] != "network"] == []
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert {entry["name"].split("/")[2] for entry in loaded} == {f"127.0.0.1:{dashboard.port}"}

    overlord.kill()
    see(browser, "#banner", "No overlord is within reach")
    dashboard.process.kill()
    see(browser, "#banner", "not answering")
    Dashboard(cluster, port=dashboard.port)
    see(browser, "#banner", "The token has changed")


def test_no_node_of_the_ring_hides_another(cluster, browser):
    ensure_key()
    browser.get(Dashboard(cluster).url)
    for overlords, drones in [(1, 64), (2, 3), (3, 9), (8, 64), (20, 200)]:
        names = [f"overlord-{n}" for n in range(overlords)]
        workers = [drone(f"d{n}", overlord=names[n % overlords]) for n in range(drones)]
        overview = Overview()
        overview.on_nodes(status(*workers, overlords=names), 0.0)
        drawn = browser.execute_async_script(DRAW, json.dumps(overview.view(0.0)))
        frame, posts, cells = json.loads(drawn)
        assert (len(posts), len(cells)) == (overlords, drones)
        # The boxes around neighbouring hexagons do overlap, by a quarter of their height.
        shapes = [(box, 0) for box in posts] + [(box, box["height"] / 8) for box in cells]
        for index, (a, trim) in enumerate(shapes):
            assert frame["left"] <= a["left"] and a["right"] <= frame["right"]
            assert frame["top"] <= a["top"] and a["bottom"] <= frame["bottom"]
            for b, other_trim in shapes[:index]:
                across = min(a["right"], b["right"]) - max(a["left"], b["left"])
                down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
                assert across <= 0 or down <= trim + other_trim


def test_the_page_says_why_nothing_runs(cluster, browser):
    ensure_key()
    browser.get(Dashboard(cluster).url)
    load = MachineLoad(1.5, 4, 2**30, 2**33)
    paused = replace(drone("a"), state="paused", reason="in use", load=load)
    overview = Overview()
    overview.on_nodes(status(paused, replace(drone("b"), state="draining")), 0.0)
    overview.on_jobs([replace(summary(1), started=False, owner="ana@a")])
    view = json.dumps({**overview.view(0.0), "clock": 5.0})
    drones, jobs = browser.execute_async_script(DRAW_PAGE, view)
    assert drones == [
        ["apausedin use", "o", "0/4", "1.5 of 4 cores", "1 GiB of 8 GiB", "0"],
        ["bdraining", "o", "0/4", "\N{EN DASH}", "\N{EN DASH}", "0"],
    ]
    assert jobs[0][1:4] == ["ana@a", "queued", "Every drone is draining or paused"]
