from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import score
from benchmarks.faults import QUICK, fly
from monitor.offline.replay import Replay
from monitor.report.charts import round_values, span
from monitor.report.content import Fleet
from monitor.report.flag_rates import ALPHAS, FlagRates
from monitor.report.overview import overview
from monitor.report.pages import unit_page
from monitor.report.standings import ranked_units, standings
from monitor.report.stories import Traces, stories, unit_traces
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
    assert "recovered" in unit_page(fleet, FAULTY, unit_traces([replay.engine], FAULTY))[0]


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


def test_a_unit_has_its_onset_its_past_and_its_suspect_even_after_a_restart(run):
    replay, _, fleet = run
    traces = unit_traces([replay.engine], FAULTY)
    (story,) = stories(fleet, {FAULTY: traces}, plot_every_target=True)
    assert [(chart.title, chart.marker[1]) for chart in story.evidence.over_time[:1]] == [("fuel_flow", "onset")]
    assert [(own.target, own.reason) for own in story.past_verdicts] == [("fuel_flow", "high")]
    assert story.past == [] and "it comes and goes" in unit_page(fleet, FAULTY, traces)[0]
    (restarted,) = stories(fleet, {FAULTY: Traces()}, plot_every_target=True)
    assert restarted.evidence.over_time[0].title == "fuel_flow"


@pytest.mark.parametrize("values", [[0, 0], [5, 5], [np.nan], [-1e-9, 1e-9], [101325.0, 101325.02], [-3e12, np.inf, 8]])
def test_an_axis_has_distinct_labels_for_any_values(values):
    labels = [text for _, text in round_values(span(np.array(values)))]
    assert 2 <= len(set(labels)) == len(labels) <= 6
