"""From records with an injected fault to the diagnosis, on the simulated fleet."""

import json
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import batch_of, changed, diagnoses, score
from monitor.diagnose.diagnosis import Diagnosis, Suspect
from monitor.ingest.batch import Batch
from monitor.offline.history import fit_on_history
from monitor.settings import Settings
from monitor.simulate.airline import Airline
from tests.diagnose.fleet import ONSET, SETTINGS, altered, one_aircraft


def test_a_healthy_aircraft_has_no_diagnosis(models):
    assert diagnoses(SETTINGS, models, one_aircraft()) == []


@pytest.mark.parametrize("start", [0, ONSET])
@pytest.mark.parametrize(
    ("field", "error", "least_targets"),
    [
        ("longitudinal_accel", -0.012, 2),  # it is no target itself
        ("fan_speed", 3, 2),  # it reaches the oil's model through its averages too
        ("exhaust_temperature", -20, 1),
        ("oil_temperature", 5, 1),
    ],
)
def test_one_bad_sensor_is_one_diagnosis_with_its_size(models, field, error, least_targets, start):
    batch = one_aircraft()
    (found,) = diagnoses(SETTINGS, models, altered(batch, field, lambda x: x + error, start))
    assert found.first_suspect == field
    assert found.suspects[0].offset == pytest.approx(error, rel=0.2)
    assert len(found.targets) >= least_targets
    assert (found.basis, found.closed) == ("own" if start else "fleet", None)
    assert abs(found.since - batch.time[start]) < 900
    assert found.comparison.field == field
    assert np.mean(np.subtract(found.comparison.read, found.comparison.expected)) == pytest.approx(error, rel=0.4)


def test_a_gain_is_told_from_an_offset(models):
    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft(), "fan_speed", lambda x: 1.05 * x))
    assert (found.first_suspect, found.suspects[0].fault) == ("fan_speed", "gain")
    assert found.suspects[0].gain == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("field", "change", "fault"),
    [
        ("fan_speed", lambda x: x[0], "stuck"),
        ("fan_speed", lambda x: x + np.random.default_rng(0).normal(0, 3, len(x)), "noisy"),
        ("longitudinal_accel", lambda x: x + np.random.default_rng(0).normal(0, 0.01, len(x)), "noisy"),
        ("air_temperature", lambda x: x + 300, "outside"),
    ],
)
def test_a_fault_without_a_size(models, field, change, fault):
    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft(), field, change))
    assert found.suspects == [Suspect(field, fault)]


def test_a_sensor_that_read_high_and_then_froze_is_stuck_since_it_froze(models):
    batch = altered(altered(one_aircraft(), "oil_temperature", lambda x: x + 8, start=0), "oil_temperature", max)
    high, found = diagnoses(SETTINGS, models, batch)
    assert (high.first_suspect, high.basis) == ("oil_temperature", "fleet")
    assert found.suspects == [Suspect("oil_temperature", "stuck")]
    assert abs(found.since - batch.time[ONSET]) < 900


def test_a_change_of_the_machine_blames_no_sensor(models):
    # These quick models notice a jump at once from 6 to 12% on, depending on the seed and the processor's rounding.
    thirsty = altered(one_aircraft(), "fuel_flow", lambda x: 1.15 * x)
    (found,) = diagnoses(SETTINGS, models, altered(thirsty, "oil_temperature", lambda x: x + 5))
    assert (found.suspects, found.targets) == ([], ["fuel_flow", "oil_temperature"])
    sentence = r"(\w+) reads about .* too high \(.*\), since .*; (\w+) is off too, so no single sensor explains it"
    assert sorted(re.fullmatch(sentence, found.summary).groups()) == ["fuel_flow", "oil_temperature"]


@pytest.mark.parametrize(("oil_error", "days_between"), [(4, 0), (8, 2)])
def test_a_new_fault_is_not_hidden_by_a_smaller_or_an_old_difference(models, oil_error, days_between):
    always_hot = altered(one_aircraft(), "oil_temperature", lambda x: x + oil_error, start=0)
    batch = altered(always_hot, "fuel_flow", lambda x: x + 300)
    batch.time[batch.cycle > batch.cycle[0]] += days_between * 86_400
    entries, replay = score(SETTINGS, models, [batch])
    old, found = replay.view().diagnoses
    assert (old.first_suspect, old.targets, old.closed) == ("oil_temperature", ["oil_temperature"], None)
    assert (found.first_suspect, found.basis, found.number) == ("fuel_flow", "own", 2)
    assert abs(found.since - batch.time[ONSET]) < 900
    assert "oil_temperature" not in found.summary and found.id != old.id
    assert {entry.target: entry.suspects[0] for entry in entries if entry.suspects} == {
        "fuel_flow": "fuel_flow",
        "oil_temperature": "oil_temperature",
    }


def test_models_fitted_on_different_records_work_together(models):
    later = fit_on_history(SETTINGS, Airline(SETTINGS, 20, 5).batches(1), 1)
    mixed = [models[0], later[1], models[2], later[3]]
    (found,) = diagnoses(SETTINGS, mixed, altered(one_aircraft(), "fan_speed", lambda x: x + 3))
    assert (found.first_suspect, found.suspects[0].offset) == ("fan_speed", pytest.approx(3, rel=0.2))


def test_targets_that_are_read_at_different_rates(models):
    batch = altered(one_aircraft(), "fan_speed", lambda x: x + 3)
    for field, period, phase in (("oil_temperature", 4, 1), ("exhaust_temperature", 2, 0)):
        batch.values[np.arange(len(batch)) % period != phase, SETTINGS.fields.index(field)] = np.nan
    (found,) = diagnoses(changed(SETTINGS, records={"hold": "5s"}), models, batch)
    assert (found.first_suspect, found.suspects[0].offset) == ("fan_speed", pytest.approx(3, rel=0.2))


def test_the_events_of_a_fault_that_is_repaired(models):
    _, replay = score(SETTINGS, models, [altered(one_aircraft(5), "fan_speed", lambda x: x + 3, 3000, 7000)])
    events = [event for event in replay.events if event["type"].startswith("diagnosis")]
    kinds = Counter(event["type"] for event in events)
    assert (kinds["diagnosis_opened"], kinds["diagnosis_closed"]) == (1, 1)
    assert (events[0]["type"], events[-1]["type"]) == ("diagnosis_opened", "diagnosis_closed")
    assert len({event["id"] for event in events}) == len(events)
    (found,) = replay.view().diagnoses
    assert (
        events[-1].items()
        >= (found.as_json() | {"id": events[-1]["id"], "diagnosis": found.id, "cause": "recovered"}).items()
    )
    assert found.closed > found.opened >= found.since
    assert (found.first_suspect, found.suspects[0].offset) == ("fan_speed", pytest.approx(3, rel=0.2))


@pytest.mark.parametrize(("own_sensors", "suspects"), [(False, ["power"]), (True, ["power", "sun"])])
def test_weather_that_peers_share_is_no_suspect(own_sensors, suspects):
    """Less power and a sun sensor that reads high are the same thing to the model. Only the peers tell them apart."""
    rng = np.random.default_rng(0)
    settings = Settings(
        records={"unit": "unit", "time": "time"},
        targets=[{"name": "power", "features": ["sun"]}],
        model={"learner": "linear", "n_bootstrap": 6},
    )

    def plant(moments, units=8):
        n = moments * units
        sun = rng.normal(0.6, 0.15, moments).repeat(units)
        values = np.column_stack([sun + own_sensors * rng.normal(0, 0.003, n), 10 * sun + rng.normal(0, 0.2, n)])
        names = np.tile(np.array([f"inverter {number}" for number in range(units)], object), moments)
        time = 60.0 * np.arange(moments).repeat(units)
        return Batch(names, np.full(n, "", object), time, np.zeros(n, int), values, np.arange(n), np.full(n, -1))

    fitted = fit_on_history(settings, [plant(2000)], 1)
    batch = plant(1000)
    batch.values[batch.unit == "inverter 3", 1] -= 1
    (found,) = diagnoses(settings, fitted, batch)
    assert found.unit == "inverter 3"
    assert sorted(suspect.field for suspect in found.suspects) == suspects


@pytest.mark.parametrize(
    ("suspects", "sentence"),
    [
        ([Suspect("CHT3", "offset", 14.6)], "CHT3 reads about 15 too high, since 2026-01-01 00:00 UTC"),
        ([Suspect("RPM", "gain", -1234.0, -0.031)], "RPM reads about 1,200 (3.1%) too low, since 2026-01-01 00:00 UTC"),
        (
            [Suspect("a", "stuck"), Suspect("b", "stuck"), Suspect("c", "stuck")],
            "a is stuck, since 2026-01-01 00:00 UTC; a fault in b or c would look much the same",
        ),
        (
            [Suspect("T", "offset", 8.2, expected=55.04)],
            "T reads about 8.2 too high (63.2 instead of 55), since 2026-01-01 00:00 UTC",
        ),
        (
            [Suspect("F", "gain", 90, 9, expected=10)],
            "F reads about 10 times what it should (100 instead of 10), since 2026-01-01 00:00 UTC",
        ),
        (
            [Suspect("V", "gain", -5.7, -0.95, expected=6)],
            "V reads only about 0.3 instead of 6, since 2026-01-01 00:00 UTC",
        ),
        ([Suspect("P", "stuck", value=0, expected=853)], "P reads 0 instead of about 850, since 2026-01-01 00:00 UTC"),
        ([Suspect("P", "offset", -0.0)], "P seems to read wrong, since 2026-01-01 00:00 UTC"),
    ],
)
def test_the_sentence(suspects, sentence):
    diagnosis = Diagnosis("N12", "", 1_767_225_900, 1_767_225_600, list("abcde"), "own", [])
    assert replace(diagnosis, suspects=suspects).summary == sentence


def test_a_sentence_has_at_most_one_caveat():
    suspects = [Suspect("a", "offset", 1.0), Suspect("b", "offset", 2.0)]
    diagnosis = Diagnosis("N12", "", 0, 0, list("abc"), "own", suspects, unfamiliar=True, episode=2)
    assert diagnosis.summary.count(";") == 1


@pytest.mark.parametrize(
    ("field", "factor", "sentence"),
    [
        ("wind_1", 0.05, "wind_1 reads only about 0.4 instead of"),
        ("wind_2", 0.05, "wind_2 reads only about 0.4 instead of"),
        ("wind_2", 10, r"wind_2 reads about (9\.\d|10) times what it should"),
    ],
)
def test_an_iced_anemometer_is_blamed_and_not_its_twin(field, factor, sentence):
    rng = np.random.default_rng(0)
    settings = Settings(
        records={"unit": "unit", "time": "time"},
        targets=[{"name": "wind_2", "features": ["wind_1"]}],
        model={"learner": "linear", "n_bootstrap": 6},
    )

    def masts(hours, units=4):
        wind = rng.weibull(2, hours * units) * 9
        time = 1.7e9 + 3600.0 * np.arange(hours).repeat(units)
        twins = {name: wind + rng.normal(0, 0.2, len(wind)) for name in settings.fields}
        return pd.DataFrame({"unit": list("abcd") * hours, "time": time, **twins})

    fitted = fit_on_history(settings, [batch_of(settings, masts(2000))], 1)
    table = masts(600)
    table.loc[(table["unit"] == "b") & (table.index > 800), field] *= factor
    (found,) = diagnoses(settings, fitted, batch_of(settings, table))
    assert re.match(sentence, found.summary)


@pytest.mark.filterwarnings("error::RuntimeWarning:monitor.diagnose")
@pytest.mark.parametrize("wild", [0.0, 65535.0, -3e38, 1e300])
def test_wild_readings_of_a_target_are_blamed_on_it(models, wild):
    def every_other(readings):
        return np.where(np.arange(len(readings)) % 2, wild, readings)

    (found,) = diagnoses(SETTINGS, models, altered(one_aircraft(1.5), "fuel_flow", every_other, start=2000))
    assert found.first_suspect == "fuel_flow"
    json.dumps(found.as_json(), allow_nan=False)
