"""The pages and the reports in headless Chromium. Set FLEET_SCREENSHOTS to a directory to keep pictures."""

import json
import os
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest
from aiohttp.test_utils import make_mocked_request
from playwright.sync_api import expect, sync_playwright

from benchmarks.faults import QUICK, fly
from monitor.service.guard import may_answer
from monitor.settings import Http
from tests.offline import fleet as site
from tests.support import HOSTILE_NAMES, monitor, program, write_csv
from tools.daemon import Daemon, wait_for, write_config

_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def arguments(tmp_path_factory, model_directory):
    directory = tmp_path_factory.mktemp("pages")
    batch = fly(100_000, faulty=(0,), aircraft=8)
    names = np.array([*HOSTILE_NAMES, "N105", "N106", "N107", "N108"], object)
    data = write_csv(
        directory / "fleet.csv", replace(batch, unit=names[np.unique(batch.unit, return_inverse=True)[1]]), QUICK
    )
    return ["-c", write_config(directory / "monitor.toml", QUICK), "--model", model_directory, data]


@pytest.fixture(scope="module")
def daemon(arguments, tmp_path_factory):
    own = Daemon(["run", "--files", *arguments], tmp_path_factory.mktemp("daemon"))
    try:
        own.wait_total("monitor_records_total", 100_000)
        yield own
    finally:
        own.kill()


@pytest.fixture
def page(request):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium", "chromium-browser"), args=_OFFLINE)
        page = browser.new_page(viewport={"width": 1180, "height": 800}, timezone_id="Asia/Tokyo")
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.requests = []
        page.on("request", lambda own: page.requests.append(own.url))
        yield page
        if directory := os.environ.get("FLEET_SCREENSHOTS"):
            page.screenshot(path=Path(directory) / f"{request.node.name}.png", full_page=True)
        browser.close()
    assert errors == []


def assert_shows_the_fleet(page):
    assert page.title() != "run" and page.locator("h1:visible").text_content() == "1 alert needs action"
    assert "8 units, 1 with an open verdict" in page.locator("#scope").text_content()
    (sentence,) = page.locator("#action .sentence").all_text_contents()
    assert sentence.startswith(f"{HOSTILE_NAMES[0]}: longitudinal_accel reads about")
    for table in ("#ranking td.name", "#map tbody th"):
        names = page.locator(table).all_text_contents()
        assert names[0] == HOSTILE_NAMES[0] and set(HOSTILE_NAMES) < set(names)
    assert page.locator("#map td.cell").all_text_contents() == ["▲"] + [""] * 7
    assert "above expected since 2026-01-01" in page.locator("tr.anomalous").text_content()
    assert "serving" in page.locator("#models").text_content()
    assert_fits_a_phone(page)


def assert_fits_a_phone(page):
    size = page.viewport_size
    page.set_viewport_size({"width": 360, "height": 700})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") == 360, "the charts to shrink", 10)
    page.set_viewport_size(size)


def charts(page, count=1):
    """Those in view, once they are drawn."""
    drawn = page.locator(".chart:visible:has(.scatterlayer .trace)")
    expect(drawn).to_have_count(count, timeout=30_000)
    return drawn


def titles(page, count=1):
    return charts(page, count).locator(".annotation-text tspan").all_text_contents()


def time_ranges(page):
    return page.locator(".js-plotly-plot").evaluate_all("charts => charts.map(chart => chart.layout.xaxis.range)")


def test_the_first_page(page, daemon):
    page.goto(daemon.url)
    assert_shows_the_fleet(page)
    assert "the whole fleet" in page.content()
    page.get_by_label("Filter").fill("n106")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("No alert needs action")
    assert page.locator("#map tbody th").all_text_contents() == ["N106"]


def test_unit_page(page, daemon):
    for rank in (3, 2, 1, 0):
        page.goto(daemon.url)
        link = page.locator("#map a").nth(rank)
        name = link.text_content()
        link.click()
        field = "fuel_flow" if rank else "longitudinal_accel"  # the suspect is no target, and is shown all the same
        assert titles(page)[:2] == [f"{field} of {name}".replace("\n", " "), "Beside 7 other units"]
        assert page.locator("h1").text_content() == name and page.title() != "run"
        assert_fits_a_phone(page)
    assert daemon.get("/?unit=nobody")[0] == daemon.get("/?id=nothing")[0] == 404


def test_from_the_work_list_to_an_acknowledgement_that_outlasts_a_restart(page, arguments, tmp_path):
    command = ["run", "--files", *arguments, "--state", tmp_path / "state"]
    note = "WO-1234 </p><script>document.title='run'</script> & ü"
    daemon = Daemon(command, tmp_path)
    try:
        daemon.wait(lambda: "The files are scored" in daemon.log, "the end of the files")
        page.goto(daemon.url)
        page.get_by_text("See the evidence").click()
        shown = titles(page, 2)
        assert shown[0] == f"longitudinal_accel of {HOSTILE_NAMES[0]}" and f"fuel_flow of {HOSTILE_NAMES[0]}" in shown
        assert {"tolerance", "other units"} < set(charts(page, 2).locator(".legendtext").all_text_contents())
        figures = page.locator(".chart > script").all_text_contents()

        (first, last), _ = time_ranges(page)
        assert first.startswith(("2026-01-01 00:", "2025-12-31 23:"))  # in UTC, wherever it is read
        box = charts(page, 2).first.locator(".nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + box["height"] / 2)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + box["height"] / 2, steps=5)
        page.mouse.up()
        wait_for(lambda: all(first < start < end < last for start, end in time_ranges(page)), "both to zoom", 10)
        assert len({tuple(shown) for shown in time_ranges(page)}) == 1

        page.get_by_label("Note").fill(note)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".note")).to_contain_text(f"Acknowledged: {note}")
        daemon.kill()

        daemon = Daemon(command, tmp_path)
        daemon.wait(lambda: "The files are scored" in daemon.log, "the end of the files")
        page.goto(daemon.url)
        assert page.locator("h1").text_content() == "No alert needs action" and not daemon.samples("monitor_alert")
        assert note in page.locator("#acknowledged .note").text_content()
        page.get_by_text("See the evidence").click()
        assert titles(page, 2) == shown and page.locator(".chart > script").all_text_contents() == figures
        page.get_by_role("button", name="Reopen").click()
        daemon.wait(lambda: daemon.samples("monitor_alert"), "the alert")
    finally:
        daemon.kill()


def answer(daemon, headers, **form):
    """The status of the response."""
    (diagnosis,) = json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"]
    with closing(HTTPConnection("127.0.0.1", daemon.port, timeout=30)) as connection:
        connection.request(
            "POST", "/answers", urlencode({"id": diagnosis["id"], "status": "dismissed"} | form), headers
        )
        return connection.getresponse().status


@pytest.mark.parametrize(
    ("headers", "form", "status"),
    [
        ({"Sec-Fetch-Site": "cross-site"}, {}, 403),
        ({"Sec-Fetch-Site": "same-site"}, {}, 403),
        ({"Origin": "http://127.0.0.1:1"}, {}, 403),
        ({"Origin": "null"}, {}, 403),
        ({"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"}, {}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, {}, 403),
        ({}, {"status": "closed"}, 400),
        ({}, {"note": 1001 * "x"}, 400),
        ({}, {"id": "nothing"}, 404),
    ],
)
def test_answers_that_are_refused(daemon, headers, form, status):
    assert answer(daemon, headers, **form) == status
    assert "Dismissed" not in daemon.get("/")[1]


@pytest.mark.parametrize(
    ("remote", "username", "allowed"), [("::1", None, True), ("192.0.2.1", None, False), ("192.0.2.1", "me", True)]
)
def test_only_loopback_may_answer_without_a_password(remote, username, allowed):
    request = make_mocked_request("POST", "/answers", {"Host": "localhost:9350"}).clone(remote=remote)
    assert may_answer(request, Http(username=username, password=username)) == allowed


def test_names_stay_text_in_metric_labels(daemon):
    assert set(HOSTILE_NAMES) < {sample.labels["unit"] for sample in daemon.samples("monitor_unit_anomalous")}
    assert [sample.labels["unit"] for sample in daemon.samples("monitor_unit_diagnosis_info")] == HOSTILE_NAMES[:1]


def test_report(page, arguments, tmp_path):
    monitor("score", *arguments, "--report", tmp_path / "report.html")
    address = (tmp_path / "report.html").as_uri()
    page.goto(address)
    assert_shows_the_fleet(page)
    assert page.locator("main .verdicts td.name").all_text_contents() == HOSTILE_NAMES[:1]
    page.locator("#rates summary").click()
    assert charts(page).locator(".legendtext").all_text_contents() == ["as asked", "fuel_flow"]
    page.locator("#map").get_by_text("N106").click()
    expect(page.locator("h1:visible")).to_have_text("N106")
    assert titles(page)[0] == "fuel_flow of N106"
    page.go_back()
    page.locator("#action").get_by_text("See the evidence").click()
    assert titles(page, 2)[0] == f"longitudinal_accel of {HOSTILE_NAMES[0]}"
    assert page.get_by_role("button", name="Acknowledge").count() == 0
    assert_fits_a_phone(page)
    assert [url for url in page.requests if not url.startswith("data:")] == [address]


def test_the_evaluations_timeline_and_its_missed_entry(page, tmp_path):
    frame = site.logged_site()
    site.add(frame, "T5", 140, 150, 4)
    frame.to_parquet(tmp_path / "site.parquet")
    config = write_config(tmp_path / "monitor.toml", site.SETTINGS, maintenance=site.write_log(tmp_path / "log.csv"))
    monitor("evaluate", "-c", config, tmp_path / "site.parquet", "--report", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert site.NOTE in page.locator("#entries td").all_text_contents()
    timeline = charts(page)
    assert timeline.locator(".ytick").all_text_contents() == [f"T{number}" for number in range(6)]
    traces = {trace["name"]: trace for trace in timeline.evaluate("chart => chart.data")}
    assert {name: set(trace["y"]) - {None} for name, trace in traces.items()} == {
        "time in which a warning counts": {2, 3, 4},
        "alert, ahead of an entry": {2, 3},
        "alert, unexplained": {5},
        "entry, found": {2, 3},
        "entry, missed": {4},
    }
    track = timeline.locator(".nsewdrag").bounding_box()
    span = timeline.locator(".scatterlayer .trace").nth(2).locator(".js-line").bounding_box()
    assert ((span["x"] - track["x"]) / track["width"] * 1.04 - 0.02) == pytest.approx((140 - 80) / 80, abs=0.01)
    assert_fits_a_phone(page)

    page.locator("#entries").get_by_role("link", name="missed").click()
    expect(page.locator("h1:visible")).to_have_text("T4: a missed entry")
    assert titles(page, len(site.SETTINGS.targets))[0].endswith(" of T4")
    assert len(page.requests) == 1
