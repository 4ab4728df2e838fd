"""Format 1's models, samples, progress and summaries.

Each function gets the stored value as plain dicts, lists and arrays, and returns it with the fields of format 2. Its
docstring lists the stored fields. A field that format 2 lacks is ignored, and one with a default may be absent.
"""

from typing import Any

from monitor.store.format1.detector import baseline

Document = dict[str, Any]


def model(stored: Document) -> Document:
    """target, group, features, alpha, skops, input_low, input_high, training_error, risk_bound, version, created, and

    network      None, or a Network: input_mean, input_scale, weights, biases, output_mean, output_scale
    table        quantiles, and regions: network, log_scale_range, log_ratio_range, count
    baseline     None, or: levels (three Spreads), centre, habits (loads, rows, biases), peers_move_together,
                 volatility, volatility_range, surprise (a Spread), flagged (a Spread), frozen_limit, cadence.
                 A Spread is mean, level_sd, variance, floor and healthy, all for windows of 32 records.
    cross_check  networks, scale, whitening, sd, usual_load, roughness
    provenance   learner, method, records, cycles, units, left_out
    """
    return stored | {"baseline": stored["baseline"] and baseline(stored["baseline"], stored)}


def contribution(stored: Document) -> Document:
    """target, group, features, exclusions (each unit, start, end), and data: units and rows.

    The rows have the columns unit, cycle, count, epoch, time, draw and values (the features, then the target).
    """
    return stored


def progress(stored: Document) -> Document:
    """target, group, features, epoch, first_epoch, clock, eligible, growing_from, drift_epoch, drift_model,
    last_request, fitting, sample_records, failures, last_decision and seeds.
    """
    return stored


def summary(stored: Document) -> Document:
    """target, group, units, eligible and readings.

    The readings have the columns heard_at, active, weight, time, window_end, model, level and running (the level, the
    volatility's surprise, the share outside and the absolute error).
    """
    readings = stored["readings"].copy()
    readings["model"] = 0  # its levels were measured otherwise, so they get no vote on drift
    return stored | {"readings": readings}
