"""One seed of the scoreboard's intervals, on the tasks whose history is short or dirty."""

from benchmarks.scoreboard import intervals
from benchmarks.scoreboard.tasks import flights, solar


def test_four_airline_flights_give_honest_intervals(board):
    folds = flights.folds(board, "airline")
    figures = intervals.by_target(board, folds, 0.05)
    assert figures["flagged"].between(0.02, 0.09).all(), figures
    assert (figures["score"][["FF_1", "EGT_2", "OIT_3"]] <= [181, 86, 25]).all(), figures
    whole_test_sets, _ = intervals.risk_bound_held(board, folds)
    assert sum(whole_test_sets) >= 8


def test_a_month_full_of_outages_does_not_make_them_normal(board):
    assert solar.plant_figures(board, 2)["outages"] >= 0.9
    notes = solar.fitted(board, 2).log
    assert "at zero" in notes
    assert "records.missing" not in notes
