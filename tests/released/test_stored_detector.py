"""A model of any released format gives verdicts in today's detector."""

import numpy as np
import pytest

from benchmarks.common import score
from benchmarks.detection.simulated import TURBINES, turbine_fleet
from benchmarks.faults import fly
from monitor.engine.context import Context
from monitor.ingest.batch import Batch
from monitor.simulate.airline import ACCELEROMETER_ERROR, Airline, sensor_errors
from monitor.store.models import read_models
from monitor.store.restore import restore
from tests.detect.fleet import changes_of, ledger_of
from tests.released.fixtures import FORMAT_1, FORMAT_2, FORMAT_3, RELEASES

SETTINGS = FORMAT_1.settings
FAULTS = {
    "high": lambda fuel: 1.08 * fuel,
    "low": lambda fuel: 0.92 * fuel,
    "noisy": lambda fuel: fuel + np.random.default_rng(0).normal(0, 300, len(fuel)),
    "stuck": lambda fuel: fuel[0],
}


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def released(request):
    """The model of the fuel flow."""
    return read_models(request.param.directory / "models" / "mlp")[:1]


def test_it_finds_the_faulty_aircraft_and_no_other(released):
    entries, _ = score(SETTINGS, released, [fly(400_000, faulty=(3, 7))])
    assert {entry.unit: entry.reason for entry in entries if entry.reason} == {"SIM003": "high", "SIM007": "high"}


@pytest.mark.parametrize("reason", FAULTS)
def test_it_gives_the_right_reason(released, reason):
    batch = fly(12_000, seed=2, faulty=(), aircraft=1)
    batch.values[6000:, -1] = FAULTS[reason](batch.values[6000:, -1])
    (entry,), _ = score(SETTINGS, released, [batch])
    assert entry.reason == reason
    assert abs(entry.since - batch.time[6000]) < 900


def changes_from_its_state(release, errors):
    """In the hours that follow the released state, with these sensor errors."""
    models = {model.key: model for model in read_models(release.directory / "models" / "mlp")}
    later = Batch.join(list(Airline(release.settings, 8, 1, sensor_errors(errors)).batches(7)))
    changes = []
    for latest in release.state_partitions():
        engine = restore(release.settings, latest).engine
        units = engine.units("")
        own = later[np.isin(later.unit, units.names) & (later.time > units.roster["last_time"].max())]
        changes += changes_of(engine.step(own, lambda key: Context(models[key]), 0))
    return changes


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_released_verdict_closes_after_a_repair_and_no_other_opens(release):
    accepted = {6: ("fuel_flow", 400.0)} if release.format > 1 else {}
    changes = changes_from_its_state(release, accepted)
    if release.format == 3:  # its detector takes the oil of one healthy aircraft for a fault
        changes = [change for change in changes if change.unit != "SIM000"]
    was_open = [(own["unit"], own["target"]) for own in release.listed["units"]["units"] if own["reason"]]
    assert sorted((change.unit, change.key.target) for change in changes) == sorted(was_open), changes
    assert {change.cause for change in changes} == {"recovered"}


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_released_verdict_stays_open_while_its_fault_lasts(release):
    low = ("longitudinal_accel", ACCELEROMETER_ERROR)
    changes = changes_from_its_state(release, {1: low, 3: low if release.format == 1 else ("oil_temperature", 8.0)})
    assert [change for change in changes if change.unit in ("SIM001", "SIM003") and change.kind == "closed"] == []


def test_a_verdict_of_release_0_1_outlasts_two_minutes_without_its_fault():
    (model,) = read_models(FORMAT_1.directory / "models" / "mlp")
    healthy = Batch.join(list(Airline(SETTINGS, 8, 1).batches(7)))
    stepped = []
    for latest in FORMAT_1.state_partitions():
        engine = restore(SETTINGS, latest).engine
        units = engine.units("")
        for name in {"SIM001", "SIM003"} & set(units.names):
            later = healthy[(healthy.unit == name) & (healthy.time > units.roster["last_time"].max())]
            spell = later[later.values[:, SETTINGS.fields.index("airspeed")] > 50][:120]
            spell.values[:, -1] -= 100
            stepped.append(changes_of(engine.step(spell, lambda key: Context(model), 0)))
    assert stepped == [[], []]


def test_the_cycles_that_release_0_2_charted_are_the_ledgers_first_rows():
    for latest in FORMAT_2.state_partitions():
        units = restore(FORMAT_2.settings, latest).engine.units("")
        for slot in range(len(units)):
            rows = ledger_of(units, "fuel_flow", slot)
            assert len(rows) >= 1 and (np.diff(rows["time"]) > 0).all()
            assert (rows["error"].max() > 150) == (units.names[slot] in ("SIM001", "SIM005", "SIM006"))


@pytest.mark.parametrize(("fleet", "apart"), [("turbines", 0), ("unlike", 50_000)])
def test_release_0_3s_models_of_shared_weather_and_of_unlike_units_still_find_a_loss(fleet, apart):
    batch = turbine_fleet(6, 30, 0)
    power = batch.values[:, TURBINES.fields.index("power")]
    onset = batch.time[len(batch) // 2]
    power[(batch.unit == "T002") & (batch.time >= onset)] *= 0.7
    power += apart * (np.arange(len(batch)) % 6)
    verdicts = score(TURBINES, read_models(FORMAT_3.directory / "fleets" / fleet), [batch])[1].verdicts()
    assert {(verdict.unit, verdict.reason, verdict.basis) for verdict in verdicts} == {("T002", "low", "own")}
    assert 0 < min(verdict.opened for verdict in verdicts) - onset < 3 * 86_400
