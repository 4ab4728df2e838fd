"""What a sentence says of injected faults, and what happens to it when another fault follows."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import diagnoses, score
from monitor.diagnose.case import Verdict
from monitor.diagnose.check import Check
from monitor.diagnose.course import POINT
from monitor.diagnose.diagnosis import Diagnosis, Movement, Suspect
from monitor.diagnose.sizes import described, resized
from monitor.diagnose.wander import Wander
from tests.diagnose.fleet import ONSET, SETTINGS, altered, one_aircraft

OIL = "oil_temperature"


def test_a_growing_fault_has_its_present_size_and_its_rate(models):
    batch = one_aircraft(3.5)
    hours = (batch.time[2000:] - batch.time[2000]) / 3600
    (found,) = diagnoses(SETTINGS, models, altered(batch, OIL, lambda x: x + 10 * hours, start=2000))
    (suspect, *_) = found.as_json()["suspects"]
    assert (suspect["field"], suspect["offset"]) == (OIL, pytest.approx(10 * hours[-1], rel=0.15))
    assert suspect["rate_per_hour"] == pytest.approx(10, rel=0.2)
    assert found.summary.startswith(f"{OIL} now reads about") and " an hour, since" in found.summary


def test_a_step_does_not_grow_and_a_short_one_has_its_own_size(models):
    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft(), OIL, lambda x: x + 8))
    assert found.suspects[0].rate is None
    (found,) = diagnoses(
        SETTINGS, models, altered(one_aircraft(), "exhaust_temperature", lambda x: x + 130, 3000, 3060)
    )
    assert found.suspects[0].offset == pytest.approx(130, rel=0.15)


@pytest.mark.parametrize("field", ["fuel_flow", "fan_speed", OIL])
@pytest.mark.parametrize("records", [60, 2000])
def test_a_dead_sensor_says_what_it_should_read(models, field, records):
    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft()[: ONSET + records], field, lambda x: 0))
    assert found.summary.startswith(f"{field} reads 0 instead of about")


@pytest.mark.parametrize(("error", "side"), [(300, "above"), (-300, "below")])
def test_outside_says_which_way_and_how_far(models, error, side):
    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft(), "air_temperature", lambda x: x + error))
    assert 200 < abs(found.suspects[0].beyond) <= 300
    assert found.summary.startswith("air_temperature reads outside its usual range, about")
    assert f" {side} it, since" in found.summary


def test_a_small_change_is_a_notice(models):
    small, large = (
        diagnoses(SETTINGS, models, altered(one_aircraft(), "exhaust_temperature", lambda x, e=e: x + e))[0]
        for e in (12, 90)
    )
    assert (small.severity, large.severity) == ("notice", "critical")


def test_a_reading_that_has_plainly_fallen_is_never_said_to_read_high():
    movements = [Movement("a", -30, 1.5, 42)]
    fallen = Diagnosis("N", "", 0, 0, ["a"], "own", [], worst=Suspect("a", "offset", 12), movements=movements)
    assert replace(fallen, measures={"a": "°C"}).summary.startswith("a has fallen by about 30 °C, to 42 °C, since")
    sized = replace(fallen, suspects=[Suspect("a", "offset", 8)], measures={"a": "°C"})
    assert sized.summary.startswith("a reads about 8 °C too high, since")


def two_faults(stop=None):
    batch = altered(one_aircraft(5), "longitudinal_accel", lambda x: x - 0.012, start=2500)
    return altered(batch, OIL, lambda x: x + 8, start=8000, stop=stop)


def test_each_fault_of_a_unit_has_its_own_diagnosis(models):
    batch = two_faults()
    _, replay = score(SETTINGS, models, [batch])
    old, new = replay.view().diagnoses
    assert (old.first_suspect, old.closed, OIL in old.targets) == ("longitudinal_accel", None, False)
    assert (new.first_suspect, new.targets, new.closed) == (OIL, [OIL], None)
    assert new.suspects[0].offset == pytest.approx(8, rel=0.2)
    assert abs(new.since - batch.time[8000]) < 300
    kinds = [event["type"] for event in replay.events if event["type"] in ("diagnosis_opened", "diagnosis_closed")]
    assert kinds == ["diagnosis_opened", "diagnosis_opened"]


def test_when_the_later_fault_goes_the_earlier_one_stays(models):
    _, replay = score(SETTINGS, models, [two_faults(stop=10_000)])
    old, new = replay.view().diagnoses
    assert (new.first_suspect, new.cause) == (OIL, "recovered")
    assert (old.first_suspect, old.closed, replay.cases["", "N12"].number) == ("longitudinal_accel", None, 2)


@pytest.mark.parametrize(("days", "error", "continues"), [(2, 8, True), (2, -8, False), (20, 8, False)])
def test_a_fault_that_comes_back_within_days_is_the_same_diagnosis(models, days, error, continues):
    batch = altered(altered(one_aircraft(5), OIL, lambda x: x + 8, 2000, 3000), OIL, lambda x: x + error, 12_000)
    batch.time[np.argmax(batch.cycle == batch.cycle[11_999]) :] += days * 86_400
    found = diagnoses(SETTINGS, models, batch)
    assert len(found) == (1 if continues else 2)
    assert found[-1].closed is None and ("it comes and goes" in found[-1].summary) == continues
    assert found[0].since <= found[0].opened < batch.time[3000]


def test_an_outside_feature_is_sized_by_a_model_that_has_it_as_a_feature(models):
    """Its own model has no training range for it, however many more records that one has."""
    batch = altered(one_aircraft()[ONSET : ONSET + 40], "fan_speed", lambda x: x + 500, start=0)
    checks = {}
    for model in models:
        target = SETTINGS.target(model.target)
        if "fan_speed" in target.fields:
            rows = slice(40 if target.name == "fan_speed" else 20)
            values = batch.values[rows, [SETTINGS.fields.index(name) for name in (*target.input_fields, target.name)]]
            checks[target.name] = Check(target, model, batch.time[rows], values, 0.0, model.encoding.typical)
    assert described(Suspect("fan_speed", "outside"), checks).beyond == pytest.approx(500, rel=0.1)


@pytest.mark.parametrize(("searched", "told"), [(-0.4, -1.5), (-1.3, -1.3)])
def test_a_young_fault_is_never_told_as_smaller_than_its_severity_assumes(searched, told):
    course = np.zeros(2, POINT)
    course["blocks"], course["error"], course["expected"] = 32, -1.5, 60
    wander = Wander(period=0.4, tolerance=1, period_blocks=32, peaks=[0.4] * 4)
    verdict = Verdict("y", "own", "low", since=0, opened=0, deviation=-1.5, course=course, wander=wander)
    assert resized(Suspect("y", "offset", searched, witness="y"), [verdict], now=0).offset == told
