from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import score
from benchmarks.faults import QUICK, fly
from monitor.diagnose.case import Case
from monitor.diagnose.listing import View
from monitor.offline.replay import Replay
from monitor.report.content import Fleet
from monitor.report.flag_rates import ALPHAS, FlagRates
from monitor.report.overview import overview
from monitor.report.pages import first_page, unit_page
from monitor.report.standings import ranked_units, standings
from monitor.report.unit_story import story_of
from monitor.report.work_list import work_list
from monitor.service.unit_metrics import unit_metrics
from monitor.store.models import read_models
from tests.released.fixtures import FORMAT_1

FAULTY = "SIM002"


@pytest.fixture(scope="module")
def run():
    """One aircraft's fuel flow reads 20% high for a while, and again at the end."""
    (model,) = read_models(FORMAT_1.directory / "models" / "mlp")
    model = replace(model, unit_offsets={"SIM000": 60.0})
    batch = fly(120_000, faulty=(), aircraft=8)
    own = np.flatnonzero(batch.unit == FAULTY)
    for spell in (own[2000:3500], own[-1500:]):
        batch.values[spell, QUICK.fields.index("fuel_flow")] *= 1.2
    replay = Replay(QUICK.without_training(), [model], follows_drift=False)
    rates = FlagRates(QUICK)
    for step in replay.run([batch]):
        rates.add(step)
    return replay, rates, Fleet(QUICK, [replay.view()], [], "a test")


def test_a_unit_has_its_closed_diagnosis_with_the_cause():
    batch = fly(120_000, faulty=(), aircraft=8)
    batch.values[np.flatnonzero(batch.unit == FAULTY)[2000:3500], QUICK.fields.index("fuel_flow")] *= 1.2
    _, replay = score(QUICK, read_models(FORMAT_1.directory / "models" / "mlp"), [batch])
    fleet = Fleet(QUICK, [replay.view()], [], "a test")
    assert "recovered" in unit_page(fleet, FAULTY)


def test_the_flag_rate_at_the_configured_alpha_is_the_one_that_was_counted(run):
    replay, rates, _ = run
    flagged = replay.counts["fuel_flow", "flagged"]
    scored = flagged + replay.counts["fuel_flow", "normal"]
    assert rates.shares()["fuel_flow"][ALPHAS.tolist().index(QUICK.targets[0].alpha)] == flagged / scored


def test_only_the_worst_units_are_shown_and_exported(run):
    fleet = run[2]
    order = [entry.unit for entry in standings(fleet.views)]
    assert ranked_units(fleet.views) == (order, 1)
    shown = overview(fleet, 3)
    assert (list(shown.map), shown.units) == (order[:3], 8)
    assert shown.map[FAULTY][0].style.endswith(" suspect")
    text = b"".join(unit_metrics(fleet.views, 3)).decode()
    assert [unit for unit in order if f'monitor_unit_scored_total{{unit="{unit}"' in text] == order[:3]
    assert 'monitor_units{exported="false"} 5' in text


def test_a_unit_has_its_past_and_a_chart_of_any_field(run):
    fleet = run[2]
    story = story_of(fleet, FAULTY)
    assert [(verdict.target, verdict.reason) for verdict in story.past_verdicts] == [("fuel_flow", "high")]
    assert story.past == [] and "it comes and goes" in unit_page(fleet, FAULTY)
    assert f"altitude of {FAULTY}" in unit_page(fleet, FAULTY, "altitude") and unit_page(fleet, "nobody") is None


def test_the_work_list_has_what_needs_action_first_and_is_filtered(run):
    fleet = run[2]
    (fault,) = fleet.diagnoses
    kinds = [("warning", "open"), ("critical", "open"), ("critical", "acknowledged"), ("notice", "open")]
    kinds += [("warning", "dismissed")]
    many = [
        replace(fault, id=f"{number:x}", unit=f"N{number:04}", severity=severity, status=status)
        for number, (severity, status) in enumerate(1000 * kinds)
    ]
    fleet = replace(fleet, views=[View([], {("", one.unit): Case(diagnoses=[one]) for one in many})])
    work = work_list(fleet, 50)
    assert [rows.total for rows in (work.action, work.acknowledged, work.notices, work.dismissed)] == [
        2000,
        *3 * [1000],
    ]
    assert {one.severity for one in work.action.shown} == {"critical"} and len(first_page(fleet, "", True)) < 200_000
    assert [one.unit for one in work_list(fleet, 50, "WARNING n499").action.shown] == ["N4990", "N4995"]
