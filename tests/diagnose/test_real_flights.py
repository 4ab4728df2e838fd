"""A slice of the scoreboard: one fold of the Cessna flights with every sensor watched, and with fewer refits."""

from collections import Counter

from benchmarks.scoreboard.aircraft import CESSNA
from benchmarks.scoreboard.tasks.every_sensor import CESSNA_FAULTS, fold_outcomes


def test_injected_faults_are_named_with_the_configuration_that_init_wrote(board):
    training, test = CESSNA.fold(1)
    config = board.init(training) | {"model": {"n_bootstrap": 10}}
    assert len(config["targets"]) >= 10
    untouched, by_fault = fold_outcomes(board, board.fit(config, training), test, CESSNA_FAULTS)
    assert untouched <= 1
    outcomes = sum(by_fault.values(), Counter())
    named = outcomes["right"] + outcomes["wrong size"]
    assert named >= 0.8 * outcomes.total() and outcomes["right"] >= 0.8 * named, outcomes
