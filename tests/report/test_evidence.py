"""What the charts show, on the simulated pumps of one site."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.shared_site import FAULTY_UNIT
from monitor.maintenance import Entry, Log
from monitor.report import evidence
from monitor.report.content import Fleet
from monitor.report.pages import charts_of
from monitor.report.period_summary import summary_of
from monitor.store.journal import Journal
from monitor.store.restore import Restored, restore
from tests.alerts import site

models = cache(site.fit)


def fleet_after(table, **sections):
    replay = site.replayed(models(), table, **sections)
    return Fleet(replay.settings, [replay.view()], [], "a test", incidents=replay.incidents), replay


def lines(figure, name):
    return [np.array(trace["y"], float) for trace in figure["data"] if trace.get("name") == name]


def median_errors(shown, samples):
    start, end = shown.stretch
    during = (samples["time"] > start) & (samples["time"] < end)
    return np.nanmedian(samples["error"][samples["time"] < start]), np.nanmedian(samples["error"][during])


def test_a_closed_fault_is_shown_from_well_before_it_beside_the_peers_the_tolerance_and_the_limit():
    table = site.with_error(site.recent(), FAULTY_UNIT, site.BEARING, 8, first=20, last=30)
    fleet, _ = fleet_after(table, fields={site.BEARING: {"tolerance": {"above": 3}, "limit": {"above": 200}}})
    fleet = replace(fleet, log=Log([Entry(FAULTY_UNIT.lower(), site.START, site.START, "<b>oiled</b>")]))
    (diagnosis,) = fleet.closed
    (shown,) = evidence.of_diagnosis(fleet, diagnosis)
    assert median_errors(shown, shown.samples) == pytest.approx((0, 8), abs=1)
    assert all(abs(median_errors(shown, samples)[1]) < 1 for samples in shown.peers.values())
    assert len(shown.peers) == table["unit"].nunique() - 1 and shown.window[0] < site.START + 11 * site.DAY

    (figure,) = charts_of(fleet, [shown])
    assert [set(values) for values in lines(figure, "tolerance") + lines(figure, "limit, 200")] == [{3}, {200}]
    labels = figure["layout"]["annotations"]
    assert {"onset", "warning"} < {label["text"] for label in labels}
    assert labels[-1]["hovertext"].endswith("&lt;b&gt;oiled&lt;/b&gt;")


def test_the_default_tolerance_is_the_one_that_graded_it():
    fleet, _ = fleet_after(site.with_error(site.recent(), FAULTY_UNIT, site.BEARING, 8))
    (diagnosis,) = fleet.diagnoses
    (figure,) = charts_of(fleet, evidence.of_diagnosis(fleet, diagnosis))
    above, below = lines(figure, "tolerance")
    assert above[0] == -below[0] == pytest.approx(8 / diagnosis.excess, rel=0.15)


def test_an_incident_shows_the_shared_sensor_with_what_the_targets_say_of_it():
    fleet, _ = fleet_after(site.recent("offset"))
    (incident,) = [one for one in fleet.by_id.values() if one.is_incident and one.alerts]
    sensor, effect = evidence.of_diagnosis(fleet, incident)
    assert (sensor.field, sensor.peers, sensor.going_by) == (site.AIR, {}, effect.field) and effect.peers
    assert median_errors(sensor, sensor.samples) == pytest.approx((0, incident.subject.offset), rel=0.2, abs=0.5)


def test_a_diagnosis_without_a_trace_still_has_its_records_and_its_periods():
    """As after an upgrade from a release that kept none."""
    fleet, replay = fleet_after(site.with_error(site.recent(), FAULTY_UNIT, site.BEARING, 8))
    units = replay.engine.units("")
    units.shelves["trace", ""].clear()
    units.tables["trace_queue", ""].reset(np.arange(len(units)))
    checkpoint = Journal(Restored(replay.engine)).checkpoint([])
    restored = restore(fleet.settings, dict(pair for pairs in checkpoint.messages(replay.cases, b"") for pair in pairs))
    fleet = replace(fleet, views=[replace(replay.view(), snapshots=restored.engine.snapshots(), cases=restored.cases)])
    (figure,) = charts_of(fleet, evidence.of_diagnosis(fleet, fleet.diagnoses[0]))
    assert np.median(lines(figure, "error")[0]) == pytest.approx(8, abs=1) and len(lines(figure, "period")[0]) > 50


def test_a_summary_counts_the_alerts_of_its_time_by_unit_and_field():
    table = site.with_error(site.recent("offset"), FAULTY_UNIT, site.BEARING, 8, first=50)
    fleet, replay = fleet_after(table)
    summary = summary_of(fleet, site.START, site.START + 99 * site.DAY)
    assert summary.total.alerts == len(site.alerts(replay))
    assert {tally.name: dict(tally.outcomes) for tally in summary.by_unit} == {
        "The fleet": {"ended": 1},
        FAULTY_UNIT: {"unanswered": 1},
    }
    assert {tally.name for tally in summary.by_field} == {site.AIR, site.BEARING}
    earlier = summary_of(fleet, site.START, site.START + 49 * site.DAY)
    assert [cause.unit for cause in earlier.causes] == [""] and earlier.still_open == summary.still_open != []
