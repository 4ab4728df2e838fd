"""Decides whether a retrained model replaces the serving one, on recent cycles that it has not seen."""

from dataclasses import dataclass

import numpy as np

from monitor.model import Model
from monitor.stats.forecast_comparison import spa_p_value
from monitor.stats.intervals import anomalies, interval_score
from monitor.stats.runs import Runs
from monitor.training.draft import scores_of
from monitor.training.training_set import TrainingSet

_BURST = 32  # neighbouring records that tend to be flagged together
_FEWEST_PERIODS = 8  # for the SPA test; the records of fewer are compared in as many equal parts
_HELD_OUT_SHARE = 0.15  # the promoted model does without these records, so it is small
_LONG_CYCLE = 0.2  # a share of the records: holding out such a cycle would cost too much
_FLAG_RATE_TOLERANCE = 1.5  # as a factor; healthy cycles differ from alpha by that much
_BOUND_TOLERANCE = 1.5  # as a factor; new conditions in the sample rightly raise the bound somewhat
_SPA_LEVEL = 0.05
_NEGLIGIBLE = 0.02  # a share of the interval score
_TOO_MUCH = 0.1  # the same, by which a model is worse whatever the test says: few periods prove nothing


@dataclass(frozen=True)
class Decision:
    outcome: str  # one of OUTCOMES
    detail: str
    figures: dict[str, float]


OUTCOMES = ("promoted", "rejected_calibration", "rejected_bound", "rejected_spa", "failed")


def most_recent(data: TrainingSet) -> np.ndarray:
    """A mask of the rows to hold out: the newest cycles, or the newest stretches where cycles are few or long."""
    labels = data.cycles()
    if np.bincount(labels).max() > _LONG_CYCLE * len(data):
        labels = data.stretches()
    runs = Runs(labels)
    newest_first = np.lexsort((data.rows["time"][runs.last], data.rows["epoch"][runs.last]))[::-1]
    enough = int(np.searchsorted(np.cumsum(runs.sizes[newest_first]), _HELD_OUT_SHARE * len(data))) + 1
    return np.isin(labels, runs.keys[newest_first[: min(enough, len(newest_first) - 1)]])


def judge(candidate: Model, serving: Model, held_out: TrainingSet, alpha: float, seed: int) -> Decision:
    y = held_out.observed
    _, lower, upper = _intervals(candidate, held_out, alpha)
    old_expected, old_lower, old_upper = _intervals(serving, held_out, alpha)
    flagged = anomalies(y, lower, upper)
    old_flagged = anomalies(y, old_lower, old_upper)
    least, most = _flag_rate_range(flagged, held_out, np.random.default_rng(seed))
    periods = Runs(held_out.periods())
    if len(periods.keys) < _FEWEST_PERIODS:
        periods = Runs(np.arange(len(y)) * _FEWEST_PERIODS // len(y))
    new_loss = periods.means(interval_score(y, lower, upper, alpha))
    old_loss = periods.means(interval_score(y, old_lower, old_upper, alpha))
    # In logarithms, so that one odd period, in which both models do badly, does not drown all the others.
    worse_by = float(np.expm1(np.log(new_loss / old_loss).mean()))
    # Retrains differ a little by chance. With enough periods any difference is significant, and a model would age.
    p_value = spa_p_value(np.log(new_loss), np.log(old_loss * (1 + _NEGLIGIBLE)), seed, replicates=1000)
    # A serving model that has drifted past its own bound sets no standard.
    allowed = _BOUND_TOLERANCE * max(serving.risk_bound, float(np.abs(y - old_expected).mean()))
    figures = {
        "held_out_records": float(len(y)),
        "flagged": float(flagged.mean()),
        "serving_flagged": float(old_flagged.mean()),
        "flagged_at_least": least,
        "flagged_at_most": most,
        "risk_bound": candidate.risk_bound,
        "risk_bound_allowed": allowed,
        "interval_score": float(new_loss.mean()),
        "serving_interval_score": float(old_loss.mean()),
        "spa_p_value": p_value,
    }
    miscalibrated = least > alpha * _FLAG_RATE_TOLERANCE or most < alpha / _FLAG_RATE_TOLERANCE
    # After a change of the fleet, a model that is a little off is still better than one that is far off.
    miscalibrated &= _miss(flagged, alpha) >= _miss(old_flagged, alpha) - np.log(_FLAG_RATE_TOLERANCE)
    if miscalibrated and candidate.provenance.method == "calibrated":
        return Decision("rejected_calibration", f"it flags {flagged.mean():.2%} at alpha {alpha:g}", figures)
    if candidate.risk_bound > allowed:
        return Decision("rejected_bound", f"its error bound {candidate.risk_bound:.4g} is above {allowed:.4g}", figures)
    if p_value < _SPA_LEVEL or worse_by > _TOO_MUCH:
        detail = f"the serving model is better, by {worse_by:.0%} in a usual period (p = {p_value:.3f})"
        return Decision("rejected_spa", detail, figures)
    return Decision("promoted", "it passed the gate", figures)


def _miss(flagged: np.ndarray, alpha: float) -> float:
    """How far the share flagged is from ``alpha``, as the logarithm of a factor."""
    return abs(float(np.log((flagged.sum() + 0.5) / len(flagged) / alpha)))


def _intervals(model: Model, data: TrainingSet, alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expected values, lower ends and upper ends, with the model's own offsets."""
    scores = scores_of(model, data, alpha, model.offsets_of(data.units), everywhere=True)
    return scores.expected, scores.lower, scores.upper


def _flag_rate_range(flagged: np.ndarray, data: TrainingSet, rng: np.random.Generator) -> tuple[float, float]:
    """A 99% range for the true rate. Flags come in bursts, so whole stretches are resampled."""
    pieces = Runs(data.stretches())
    counts = pieces.total(flagged)
    drawn = rng.integers(len(counts), size=(2000, len(counts)))
    least, most = np.quantile(counts[drawn].sum(axis=1) / pieces.sizes[drawn].sum(axis=1), [0.005, 0.995])
    # A bootstrap can't see bursts that happen to be absent, so the upper end allows for some.
    return float(least), float(most + _BURST / len(flagged))
