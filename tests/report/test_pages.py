"""The status page and the report in headless Chromium. Set FLEET_SCREENSHOTS to a directory to keep pictures."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from benchmarks.faults import QUICK, fly
from tests.offline import fleet as site
from tests.support import HOSTILE_NAMES, monitor, program, write_csv
from tools.daemon import Daemon, write_config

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
        page = browser.new_page(viewport={"width": 1180, "height": 800})
        page.requests = []
        page.on("request", lambda own: page.requests.append(own.url))
        yield page
        if directory := os.environ.get("FLEET_SCREENSHOTS"):
            page.screenshot(path=Path(directory) / f"{request.node.name}.png", full_page=True)
        browser.close()


def assert_shows_the_fleet(page):
    assert page.locator("script").count() == 0
    assert page.locator("h1").text_content() == "1 of 8 units is anomalous"
    (sentence,) = page.locator("#diagnoses .sentence").all_text_contents()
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
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.set_viewport_size(size)


def charts(page, within=".evidence"):
    """The titles of those that have something drawn in them."""
    drawn = "[...figure.querySelectorAll('.plot path')].some(path => path.getBoundingClientRect().width > 20)"
    titles = f"figures => figures.filter(figure => {drawn}).map(figure => figure.querySelector('b').textContent)"
    return page.locator(f"{within} .chart").evaluate_all(titles)


def test_status_page(page, daemon):
    page.goto(daemon.url)
    assert_shows_the_fleet(page)
    assert "the whole fleet" in page.content()


def test_unit_page(page, daemon):
    for rank in (3, 2, 1, 0):
        page.goto(daemon.url)
        link = page.locator("#map a").nth(rank)
        name = link.text_content()
        link.click()
        page.wait_for_load_state()
        assert page.locator("h1").text_content() == name
        assert page.locator("script").count() == 0
        assert "Mean error of fuel_flow in each unit's latest period" in charts(page)
        assert "Mean error of fuel_flow, period by period" in charts(page)
        assert_fits_a_phone(page)
    assert page.locator(".sentence").text_content().startswith("longitudinal_accel reads about")
    # The suspect is no target, and is shown all the same.
    assert charts(page)[1:3] == ["longitudinal_accel", "longitudinal_accel, less what it should have read"]
    assert daemon.get("/?unit=nobody")[0] == 404


def test_names_stay_text_in_metric_labels(daemon):
    assert set(HOSTILE_NAMES) < {sample.labels["unit"] for sample in daemon.samples("monitor_unit_anomalous")}
    assert [sample.labels["unit"] for sample in daemon.samples("monitor_unit_diagnosis_info")] == HOSTILE_NAMES[:1]


def test_report(page, arguments, tmp_path):
    monitor("score", *arguments, "--report", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert_shows_the_fleet(page)
    assert charts(page, "#rates") == ["fuel_flow: the share flagged, against alpha"]
    assert charts(page).count("fuel_flow, less what it should have read") == 8
    assert page.locator(".verdicts td.name").all_text_contents() == HOSTILE_NAMES[:1]
    assert [url for url in page.requests if not url.startswith("data:")] == [page.url]


@pytest.mark.parametrize("width", [1180, 375])
def test_the_evaluations_timeline(page, tmp_path, width):
    frame = site.logged_site()
    site.add(frame, "T5", 140, 150, 4)
    frame.to_parquet(tmp_path / "site.parquet")
    config = write_config(tmp_path / "monitor.toml", site.SETTINGS, maintenance=site.write_log(tmp_path / "log.csv"))
    monitor("evaluate", "-c", config, tmp_path / "site.parquet", "--report", tmp_path / "report.html")
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("script").count() == 0 and len(page.requests) == 1
    assert site.NOTE in page.locator("#entries td").all_text_contents()
    lanes = page.locator("#timeline .lane").all()[:-1]
    marks = {
        lane.locator("b").text_content(): lane.locator(".track > *").evaluate_all(
            "all => all.map(own => own.className)"
        )
        for lane in lanes
    }
    found = ["window", "entry found", "span"]
    assert marks == {"T0": [], "T1": [], "T2": found, "T3": found, "T4": ["window", "entry"], "T5": ["span false"]}
    span, track = (lanes[5].locator(name).bounding_box() for name in (".span", ".track"))
    assert (span["x"] - track["x"]) / track["width"] == pytest.approx((140 - 80) / 80, abs=0.01)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
