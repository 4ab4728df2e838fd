"""Tolerances, limits and growth, on one simulated pump with an injected fault."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from monitor.alerts.desk import investigate, regrading
from monitor.alerts.severity import graded
from monitor.detect.spans import Span
from monitor.detect.sudden import LENGTHS
from monitor.diagnose.case import Verdict
from monitor.diagnose.course import POINT, with_span
from monitor.diagnose.diagnosis import Diagnosis, Suspect
from monitor.diagnose.wander import Wander, wander_of
from monitor.fleet.typical import Typical
from monitor.ledger.meaning import residual_meaning
from monitor.report.fit_summary import print_fit
from monitor.report.standings import open_diagnoses, ranked_units, standings
from monitor.report.terminal import diagnosis_lines
from monitor.service.unit_metrics import alert_metrics
from tests.alerts.site import AIR, BEARING, DAY, OIL, START, alerts, days, recent, replayed, settings, with_error


def bearing(models, error, table=None, **keys):
    table = with_error(recent() if table is None else table, "P03", BEARING, error)
    replay = replayed(models, table, fields={BEARING: keys})
    (diagnosis,) = replay.view().diagnoses
    return diagnosis, [alert["severity"] for alert in alerts(replay)]


def test_a_healthy_site_has_nothing(models):
    replay = replayed(models, recent())
    assert replay.view().diagnoses == replay.incidents == alerts(replay) == []


@pytest.mark.parametrize(
    ("error", "keys", "severity"),
    [
        (4, {"tolerance": 5}, "notice"),
        (6, {"tolerance": 5}, "warning"),
        (-6, {"tolerance": 5}, "warning"),
        (20, {"tolerance": 5}, "critical"),
        (6, {"tolerance": "15%"}, "notice"),
        (6, {"tolerance": "6%"}, "warning"),
        (6, {"tolerance": {"above": 5}}, "warning"),
        (-20, {"tolerance": {"above": 5}}, "notice"),
        (20, {"alert": False}, "notice"),
        (4, {"tolerance": 5, "limit": {"above": 60}}, "critical"),
        (4, {"tolerance": 5, "limit": {"below": 20}}, "notice"),
    ],
)
def test_the_settings_decide_the_severity(models, error, keys, severity):
    diagnosis, told = bearing(models, error, **keys)
    assert diagnosis.severity == severity
    assert told[-1:] == ([] if severity == "notice" else [severity])
    assert len(told) == len(set(told))
    assert diagnosis.suspects[0].offset == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize(("tolerances", "severity"), [(1.8, "warning"), (5, "critical")])
def test_the_default_tolerance_is_three_times_the_wander(models, tolerances, severity):
    wander = wander_of(models[0], "P03")
    assert 0.4 < wander.period < 0.8 and wander.tolerance == pytest.approx(
        3 * wander.period
    )  # it was simulated with 0.25 and noise
    assert bearing(models, tolerances * wander.tolerance)[0].severity == severity


def test_a_brief_excursion_is_listed_and_pages_nobody(models):
    replay = replayed(models, with_error(recent(), "P03", BEARING, 5, 10.2, 10.4))
    assert [own.severity for own in replay.view().diagnoses] == ["notice"]


def test_a_ramp_is_one_diagnosis_with_its_rate_and_its_day_at_the_limit(models):
    table = recent().assign(**{AIR: 14.0, "load": 60.0})
    noise = np.random.default_rng(0).normal(0, 1, (4, len(table)))
    table[AIR] += noise[0]
    table["load"] += noise[1]
    table[BEARING] = 30 + 0.9 * table[AIR] + 0.3 * table["load"] + 0.6 * noise[2]
    table[OIL] = 35 + 0.6 * table[AIR] + 0.002 * table["load"] ** 2 + 0.6 * noise[3]
    table = table[table["unit"] == "P03"]
    limit = {"above": 60.6 + 0.4 * 45 + 1}  # the higher readings come to it on the 55th day

    def on_day(day):
        ramp = with_error(table[days(table) < day].copy(), "P03", BEARING, lambda since: 0.4 * since)
        replay = replayed(models, ramp, fields={BEARING: {"tolerance": 8, "limit": limit}})
        (diagnosis,) = [own for own in replay.view().diagnoses if own.severity != "notice"]
        return diagnosis, [alert["severity"] for alert in alerts(replay)]

    diagnosis, told = on_day(36)
    assert told == ["warning"]
    assert diagnosis.suspects[0].offset == pytest.approx(0.4 * 26, rel=0.15)
    assert diagnosis.suspects[0].rate * DAY == pytest.approx(0.4, rel=0.1)
    assert diagnosis.crossing.earliest < diagnosis.crossing.time < diagnosis.crossing.latest
    assert (diagnosis.crossing.time - START) / DAY == pytest.approx(55, abs=4)
    assert re.search(
        r"grows by about 0.\d+ a day, since .*, and should reach its limit of 79.6 between", diagnosis.summary
    )
    assert on_day(47)[1] == ["warning", "critical"]  # by the horizon, since it is not yet two tolerances


def test_a_step_has_no_rate_and_no_day_at_the_limit(models):
    diagnosis, _ = bearing(models, 6, limit={"above": 120})
    assert diagnosis.suspects[0].rate is None and diagnosis.as_json()["reaches_limit"] is None


def test_spikes_are_one_diagnosis_that_says_so(models):
    diagnosis, told = bearing(models, lambda since: 25.0 * (since % 0.5 < 0.06))
    assert re.match(rf"{BEARING} has spikes, in which it reads about 2\d too high", diagnosis.summary)
    assert diagnosis.severity == "critical" and len(told) <= 2


def test_a_large_fault_is_not_taken_for_the_small_one_before_it(models):
    table = with_error(with_error(recent(), "P03", BEARING, 1.6, 2), "P03", BEARING, 12, 40)
    old, new = replayed(models, table, fields={BEARING: {"tolerance": 5}}).view().diagnoses
    assert (old.severity, old.cause, new.severity != "notice") == ("notice", "superseded", True)
    assert (new.since - START) / DAY == pytest.approx(40, abs=1) and new.since <= new.opened


def test_a_fault_that_is_over_closes_as_it_alerted_and_what_is_left_is_a_notice(models):
    table = with_error(with_error(recent(), "P03", BEARING, 8, 10, 25), "P03", BEARING, 4.5, 25)
    replay = replayed(models, table, fields={BEARING: {"tolerance": {"above": 7}}})
    (old,) = replay.view().diagnoses  # still over half of the tolerance
    assert (old.severity, old.closed) == ("warning", None)

    table = with_error(with_error(recent(), "P03", BEARING, 16, 10, 25), "P03", BEARING, 6, 25)
    replay = replayed(models, table, fields={BEARING: {"tolerance": 15}})
    old, new = replay.view().diagnoses
    assert (old.severity, new.severity, new.closed) == ("warning", "notice", None)
    assert old.suspects[0].offset == pytest.approx(16, rel=0.15)
    assert new.suspects[0].offset == pytest.approx(6, rel=0.2)
    assert len(alerts(replay)) == 1


def test_every_output_has_one_order(models):
    table = recent()
    for unit, error in (("P01", 7), ("P02", 3), ("P05", 20), ("P07", -9)):
        with_error(table, unit, BEARING, error)
    view = replayed(models, table, fields={BEARING: {"tolerance": 5}}).view()
    expected = ["P05", "P07", "P01", "P02"]
    assert [own.unit for own in open_diagnoses([view])] == ranked_units([view]).names[:4] == expected
    assert [own.unit for own in standings([view])[:4]] == expected
    assert re.findall(r"P0\d", diagnosis_lines(view.diagnoses).plain) == expected
    series = re.findall(r'urgency.*unit="(\w+)".* (\S+)\n', b"".join(alert_metrics([view], [], set())).decode())
    assert [unit for unit, _ in sorted(series, key=lambda own: -float(own[1]))] == expected


def test_other_settings_grade_an_open_diagnosis_anew_and_lose_nothing(models):
    loose, strict = (settings(fields={BEARING: {"tolerance": own}}) for own in (10, 4))
    assert residual_meaning(loose, BEARING) == residual_meaning(strict, BEARING)
    cases = replayed(models, with_error(recent(), "P03", BEARING, 6), fields={BEARING: {"tolerance": 10}}).cases
    (before,) = cases["", "P03"].diagnoses
    for own, severity, types in (
        (loose, "notice", []),
        (strict, "warning", ["diagnosis_updated", "alert"]),
        (strict, "warning", []),
        (loose, "notice", ["diagnosis_updated"]),
    ):
        cases, events = investigate(regrading(cases, own), cases)
        (diagnosis,) = cases["", "P03"].diagnoses
        assert (diagnosis.id, diagnosis.severity, [event["type"] for event in events]) == (before.id, severity, types)


def test_fit_prints_the_tolerances_and_warns_of_one_that_is_too_wide(models, capsys, caplog):
    print_fit(models, settings(fields={OIL: {"tolerance": {"above": "2%"}}}))
    rows = capsys.readouterr().out
    assert re.search(rf"{BEARING} +1\.\d .*{OIL} +2% above, as set .*{AIR} +1\.?\d?, shared", rows, re.DOTALL)
    assert not caplog.records
    level = models[0].baseline.series["level"]
    wandering = replace(models[0].baseline, series={"level": replace(level, wander_sizes=level.wander_sizes * 20)})
    print_fit([replace(models[0], baseline=wandering)], settings())
    assert f"In effect unwatched, since the tolerance is over half of the usual range: {BEARING}" in caplog.text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        *(({"tolerance": own}, "expected a number above 0") for own in (0, -1, "wide", "0%", True, [1], float("nan"))),
        ({"tolerance": {"above": -5}}, "expected a number above 0"),
        ({"tolerance": {}}, "set alert = false"),
        ({"tolerance": {"over": 5}}, "over"),
        ({"limit": 90}, "such as { above = 90 }"),
        ({"limit": {"above": 2, "below": 9}}, "must be less than"),
    ],
)
def test_a_wrong_setting_names_its_cause(keys, cause):
    with pytest.raises(ValidationError, match=re.escape(cause)):
        settings(fields={BEARING: keys})


def test_a_tolerance_may_come_from_a_variable(monkeypatch):
    monkeypatch.setenv(f"MONITOR_FIELDS__{BEARING.upper()}__TOLERANCE", "2.5 %")
    assert settings().field(BEARING).tolerance.against(-1, 200) == 5


def test_a_feature_is_graded_by_the_size_that_its_sentence_states():
    """The search saw little of the target's error, so the feature's error for each of the target's is far too large."""
    wander = Wander(period=0.5, tolerance=1.7, period_blocks=36, peaks=[1.0] * len(LENGTHS))
    course = np.array([(day * DAY, 36, day * DAY, 1.4, 0, 0, 30, 28, 32) for day in range(10)], POINT)
    verdict = Verdict(BEARING, "own", "high", 0, 0, 1.4, course=course, wander=wander)

    def severity(offset):
        suspect = Suspect("load", "offset", offset, tolerance=1.2, witness=BEARING, per_error=-17)
        return graded(Diagnosis("P03", "", 0, 0, [BEARING], "own", [suspect]), [verdict], settings(), 10 * DAY).severity

    assert [severity(offset) for offset in (-0.8, -2, -24)] == ["notice", "warning", "critical"]


def test_a_new_verdict_is_not_sized_against_a_move_of_the_fleet_that_has_ended():
    wander = Wander(period=1.3, tolerance=3.8, period_blocks=36, peaks=[4.0] * len(LENGTHS))
    yesterday = Typical(level=20, distance=1, error=31, error_distance=1.5)
    opening = Span("load", 0, 7200, 3, (-2, -2), (-1.3, -1.3), 1.5, 50, fleet=yesterday, basis="own")
    (point,) = with_span(np.zeros(0, POINT), opening, "low", "own", 3.0, wander)
    assert (point["error"], point["expected"]) == (-2, 50)
