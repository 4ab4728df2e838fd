"""What a sentence says of injected faults, and what happens to it when another fault follows."""

import numpy as np
import pytest

from benchmarks.common import assessed, diagnoses, score
from monitor.diagnose.check import Check
from monitor.diagnose.diagnosis import Diagnosis, Movement, Suspect
from monitor.diagnose.sizes import described
from tests.diagnose.fleet import ONSET, SETTINGS, altered, one_aircraft

OIL = "oil_temperature"


def at_the_end(models, batch):
    return assessed(SETTINGS, models, [batch]).diagnoses


def test_a_growing_fault_has_its_present_size_and_its_rate(models):
    batch = one_aircraft(3.5)
    hours = (batch.time[2000:] - batch.time[2000]) / 3600
    (found,) = at_the_end(models, altered(batch, OIL, lambda x: x + 10 * hours, start=2000))
    (suspect, *_) = found.as_json()["suspects"]
    assert (suspect["field"], suspect["offset"]) == (OIL, pytest.approx(10 * hours[-1], rel=0.15))
    assert suspect["rate_per_hour"] == pytest.approx(10, rel=0.2)
    assert found.summary.startswith(f"{OIL} now reads about") and " an hour, since" in found.summary


def test_a_step_does_not_grow_and_a_short_one_has_its_own_size(models):
    (found,) = at_the_end(models, altered(one_aircraft(), OIL, lambda x: x + 8))
    assert found.suspects[0].rate is None
    (found,) = at_the_end(models, altered(one_aircraft(), "exhaust_temperature", lambda x: x + 130, 3000, 3060))
    assert found.suspects[0].offset == pytest.approx(130, rel=0.15)


@pytest.mark.parametrize("field", ["fuel_flow", "fan_speed", OIL])
@pytest.mark.parametrize("records", [60, 2000])
def test_a_dead_sensor_is_stuck(models, field, records):
    (found,) = at_the_end(models, altered(one_aircraft()[: ONSET + records], field, lambda x: 0))
    assert found.summary.startswith(f"{field} is stuck at 0, since")


@pytest.mark.parametrize(("error", "side"), [(300, "above"), (-300, "below")])
def test_outside_says_which_way_and_how_far(models, error, side):
    (found,) = at_the_end(models, altered(one_aircraft(), "air_temperature", lambda x: x + error))
    assert 200 < abs(found.suspects[0].beyond) <= 300
    assert found.finding.startswith("air_temperature reads outside its usual range, about")
    assert found.finding.endswith(f"{side} it")


def test_only_a_small_change_says_that_it_is_small(models):
    small, large = (
        at_the_end(models, altered(one_aircraft(), "exhaust_temperature", lambda x, e=e: x + e))[0] for e in (12, 90)
    )
    assert "small beside its usual range of" in small.summary and "small" not in large.summary


def test_a_reading_that_has_fallen_is_never_said_to_read_high():
    fallen = Diagnosis(
        "N", "", 0, 0, ["a", "b"], "own", [], reasons={"a": "high", "b": "high"}, movements=[Movement("a", -3, 0.8)]
    )
    assert fallen.finding == "No single sensor explains this: a has fallen less than expected, and b reads high"
    assert Suspect("a", "offset", 8).describe("°C") == "reads about 8 °C too high"


def two_faults(stop=None):
    batch = altered(one_aircraft(5), "longitudinal_accel", lambda x: x - 0.012, start=2500)
    return altered(batch, OIL, lambda x: x + 8, start=8000, stop=stop)


def test_a_new_fault_supersedes_the_open_diagnosis(models):
    batch = two_faults()
    _, replay = score(SETTINGS, models, [batch])
    old, new = replay.view().diagnoses
    assert (old.first_suspect, old.cause) == ("longitudinal_accel", "superseded")
    assert (new.first_suspect, new.targets, new.closed) == (OIL, [OIL], None)
    assert new.suspects[0].offset == pytest.approx(8, rel=0.2)
    assert abs(new.since - batch.time[8000]) < 300
    kinds = [event["type"] for event in replay.events if event["type"] in ("diagnosis_opened", "diagnosis_closed")]
    assert kinds == ["diagnosis_opened", "diagnosis_closed", "diagnosis_opened"]
    # Putting searches off, as `score` does, changes none of that.
    assert [(own.opened, own.first_suspect) for own in at_the_end(models, batch)] == [
        (own.opened, own.first_suspect) for own in (old, new)
    ]


def test_when_the_later_fault_goes_the_earlier_one_is_open_again(models):
    old, new = diagnoses(SETTINGS, models, two_faults(stop=10_000))
    assert (new.first_suspect, new.cause) == (OIL, "recovered")
    assert (old.first_suspect, old.closed, old.number) == ("longitudinal_accel", None, new.number)


@pytest.mark.parametrize(("days", "error", "continues"), [(2, 8, True), (2, -8, False), (20, 8, False)])
def test_a_fault_that_comes_back_within_days_says_so(models, days, error, continues):
    batch = altered(altered(one_aircraft(5), OIL, lambda x: x + 8, 2000, 3000), OIL, lambda x: x + error, 12_000)
    batch.time[np.argmax(batch.cycle == batch.cycle[11_999]) :] += days * 86_400
    first, second = diagnoses(SETTINGS, models, batch)
    assert second.first_since == (first.since if continues else None)
    assert ("has come back" in second.summary) == continues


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
