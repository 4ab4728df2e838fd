"""A model of format 1 gives verdicts in today's detector."""

import numpy as np
import pytest

from benchmarks.common import score
from benchmarks.faults import fly
from monitor.engine import Context
from monitor.store.models import read_models
from monitor.store.restore import compact, restore
from tests.detect.fleet import changes_of
from tests.released.fixtures import DIRECTORY, SETTINGS, messages

FAULTS = {
    "high": lambda fuel: 1.08 * fuel,
    "low": lambda fuel: 0.92 * fuel,
    "noisy": lambda fuel: fuel + np.random.default_rng(0).normal(0, 300, len(fuel)),
    "stuck": lambda fuel: fuel[0],
}


@pytest.fixture(scope="module")
def released():
    return read_models(DIRECTORY / "models" / "mlp")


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


def test_a_released_verdict_closes_after_a_repair_and_no_other_opens(released):
    changes = []
    later = fly(120_000, faulty=(), aircraft=8)[24_000:]
    for partition in (0, 1):
        latest = {}
        compact(latest, [message for message in messages("state") if message.partition == partition])
        engine = restore(SETTINGS, latest).engine
        own = later[np.isin(later.unit, engine.units("").names)]
        changes += changes_of(engine.step(own, lambda key: Context(released[0]), 0))
    assert sorted((change.unit, change.cause) for change in changes) == [
        ("SIM001", "recovered"),
        ("SIM003", "recovered"),
    ]
