"""Draws a step's part of the fleet's sample of records. See fleet/records.py."""

from collections.abc import Sequence

import numpy as np

from monitor.engine.scoring import Ordered, Scoring
from monitor.fleet.records import drawn, record_type
from monitor.state import Units
from monitor.text import A_YEAR


def sampled_records(units: Units, ordered: Ordered, scorings: Sequence[Scoring]) -> np.ndarray | None:
    """Of the records that are active and complete for some target. None if there are none."""
    judged = [(scoring, model) for scoring in scorings if (model := scoring.context.model) and model.baseline]
    shares = [model.baseline.drawn_share for _, model in judged if model.baseline]
    if not shares:
        return None
    rows = drawn(units.roster["hash"][ordered.slot], ordered.time, min(shares))
    rows = rows[ordered.time[rows] > A_YEAR]
    if not len(rows):
        return None
    values = ordered.prepared.values
    records = np.zeros(len(rows), record_type(values.shape[1], len(units.targets)))
    records["time"] = ordered.time[rows]
    records["hash"] = units.roster["hash"][ordered.slot[rows]]
    records["normals"] = np.nan
    with np.errstate(over="ignore"):  # what float32 can't hold becomes infinite, and is later left out
        records["values"] = values[rows]
    for scoring, model in judged:
        eligible = scoring.records
        if eligible.offset is not None:
            at = np.minimum(np.searchsorted(eligible.row, rows), len(eligible.row) - 1)
            normals = np.nan_to_num(eligible.offset[at]) + np.nan_to_num(scoring.scores.shift[at])
            records["normals"][:, units.targets.index(model.target)] = np.where(
                eligible.row[at] == rows, normals, np.nan
            )
    return records[~np.isnan(records["normals"]).all(axis=1)]
