"""A unit's normal in one series: how far above the fleet's prediction it reads when all is well.

A model gives each unit that it knows a first normal, and slopes (see corrections.py). A new unit starts from the fleet.
Healthy periods then refine the normal, but only until it rests on MOST_WEIGHT of them, so that it can't follow a slow
fault. A new model, a repair and an acceptance go through ``move_normal``. The detector itself takes back the periods of
a trend (``drop_entries``), and forgets the normal of a unit that has returned to the fleet (detect/shifts.py).
"""

from typing import Any

import numpy as np

from monitor.state import Column
from monitor.stats.compiled import inlined

MOST_WEIGHT = 64.0
CLIP = 3.0  # standard deviations: no period counts as farther off, so that one odd flight is never enough

NORMAL_COLUMNS = [
    Column("normal", "f4"),  # at the usual load
    Column("normal_weight", "f4"),  # of the periods that it rests on; 0 while it is that of the first period so far
    # A large difference from the fleet mostly grows with the load, which is the fleet's prediction.
    Column("gain", "f4"),
    Column("usual_load", "f4"),
    # Running moments of loads and values, which give the gain.
    Column("samples", "i4"),
    Column("load_mean", "f4"),
    Column("value_mean", "f4"),
    Column("load_variance", "f4"),
    Column("covariance", "f4"),
]

_MOST_SAMPLES = 1024  # blocks; older ones fade from the moments
_GAIN_RIDGE = 10.0  # a gain shows only over a range of loads that is wider than about three noise scales


@inlined
def learn_period(row: np.void, mean: float, weight: float, period_sd: float) -> None:
    """``period_sd`` is that of a usual period's mean."""
    known = row["normal_weight"]
    if known >= MOST_WEIGHT:
        return
    reach = CLIP * period_sd * np.sqrt(1 / weight + 1 / known)
    row["normal"] += min(max(mean - row["normal"], -reach), reach) * weight / (known + weight)
    row["normal_weight"] += weight


@inlined
def add_sample(row: np.void, load: float, value: float) -> None:
    row["samples"] = min(row["samples"] + 1, _MOST_SAMPLES)
    share = 1 / row["samples"]
    load_step = load - row["load_mean"]
    value_step = value - row["value_mean"]
    row["load_mean"] += share * load_step
    row["value_mean"] += share * value_step
    row["load_variance"] = (1 - share) * (row["load_variance"] + share * load_step**2)
    row["covariance"] = (1 - share) * (row["covariance"] + share * load_step * value_step)


@inlined
def learn_gain(row: np.void, noise_scale: float) -> None:
    """From the samples. The part of a difference that varies with the load is taken to be no larger than the rest."""
    gain = row["covariance"] / (row["load_variance"] + _GAIN_RIDGE * noise_scale**2)
    most = abs(row["value_mean"]) / (np.sqrt(row["load_variance"]) + noise_scale)
    row["gain"] = min(max(gain, -most), most)
    if not row["normal_weight"]:
        row["usual_load"] = row["load_mean"]


def move_normal(rows: np.ndarray, slots: np.ndarray, normal: Any, weight: Any = None) -> None:
    """Gives some units another normal. ``rows`` are those of a whole series.

    Without a ``weight``, it is the same normal in the terms of another model, and the ledger moves with it. With one,
    the unit starts a new life with an empty ledger, and learns its normal anew if the weight is 0.
    """
    step = normal - rows["normal"][slots]
    rows["normal"][slots] = normal
    if weight is None:
        for name in ("mean", "steady_mean", "value_mean"):
            rows[name][slots] += step
        for name in ("means", "normals", "previous"):
            rows[name][slots] += step[:, None]
        return
    rows["normal_weight"][slots] = weight
    for name in ("entries", "blocks", "samples", "gain"):
        rows[name][slots] = 0
