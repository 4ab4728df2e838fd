"""One seed of benchmarks.intervals, on the tasks whose history is short or dirty."""

from benchmarks import intervals, tasks


def test_four_airline_flights_give_honest_intervals(shared_data):
    trials = [(split, split.fit()) for split in tasks.airline()]
    figures = intervals.interval_figures(trials, 0.05)
    assert figures["flagged"].between(0.02, 0.09).all(), figures
    assert (figures["score"][["FF_1", "EGT_2", "OIT_3"]] <= [181, 86, 25]).all(), figures
    whole_test_sets, _ = intervals.risk_bound_held(trials)
    assert whole_test_sets.sum() >= 8


def test_a_month_full_of_outages_does_not_make_them_normal(shared_data):
    split = tasks.solar()[1]
    (model,) = split.fit()
    assert intervals.outages_flagged((split, [model])) >= 0.9
    notes = " ".join(model.provenance.notes)
    assert "at zero" in notes
    assert "records.missing" not in notes
