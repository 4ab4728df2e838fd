"""A slice of benchmarks/diagnosis.py: one fold of the Cessna flights, with fewer refits."""

import tomllib
from collections import Counter

from benchmarks.common import read
from benchmarks.diagnosis import CESSNA, diagnoses, trial
from monitor.offline.history import fit_on_history
from monitor.propose.build import propose
from monitor.settings import Settings


def test_injected_faults_are_named_with_the_configuration_that_init_wrote(shared_data):
    training, test = CESSNA.fold(1)
    settings = Settings(**tomllib.loads(propose(training)), model={"n_bootstrap": 10})
    assert len(settings.targets) >= 10
    models = fit_on_history(settings, [read(settings, training)], 1)
    flights = [read(settings, [path]) for path in test]
    assert sum(bool(diagnoses(settings, models, flight)) for flight in flights) <= 1
    outcomes = Counter(trial(settings, models, flight, fault) for flight in flights for fault in CESSNA.faults)
    named = outcomes["right"] + outcomes["wrong size"]
    assert named >= 0.8 * outcomes.total() and outcomes["right"] >= 0.8 * named, outcomes
