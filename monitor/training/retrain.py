"""One retraining, as a job that another process can run."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from monitor.errors import InputError
from monitor.model import Model
from monitor.settings import ModelSettings, Settings, Target
from monitor.state import Key
from monitor.stats.runs import Runs
from monitor.training.gate import Decision, judge, most_recent
from monitor.training.notes import warnings_at_debug_level
from monitor.training.training_set import TrainingSet, UnitRows

if TYPE_CHECKING:
    from monitor.training.screening import Screened


@dataclass(frozen=True)
class Job:
    target: Target
    group: str
    cause: str
    data: TrainingSet
    serving: Model | None
    options: ModelSettings
    settings: Settings
    history_epoch: int | None = None  # that of the records that `monitor fit` was given
    periods: UnitRows | None = None  # the healthy PERIODs that the serving model knows of
    after_drift: bool = False  # the data is only of the time since; a retry or a request may be the cause all the same

    @property
    def key(self) -> Key:
        return Key(self.target.name, self.group)


@dataclass(frozen=True)
class Outcome:
    decision: Decision
    model: Model | None = None  # when promoted

    @classmethod
    def failure(cls, detail: str) -> "Outcome":
        return cls(Decision("failed", detail, {}))


def retrain(job: Job, n_jobs: int) -> Outcome:
    """A scheduled one refreshes the serving model. It fits from scratch if that can't be done, or fails the gate."""
    # The process that scores does without these.
    from joblib import parallel_config
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), parallel_config("threading"), warnings_at_debug_level():
        outcome = _refresh(job)
        return outcome if outcome and outcome.model else _from_scratch(job, n_jobs)


def _refresh(job: Job) -> Outcome | None:
    from monitor.training.refresh import can_refresh, refreshed
    from monitor.training.screening import screen_by

    serving = job.serving
    if not serving or job.cause not in ("schedule", "count") or not can_refresh(serving, job.data, job.options):
        return None
    healthy = screen_by(serving, job.data, job.target)
    held_out = _held_out(job, healthy.data)
    model = refreshed(serving, healthy[~held_out], job.target, job.options) if held_out.any() else None
    return _gated(job, model, serving, healthy, held_out) if model and not model.defect() else None


def _from_scratch(job: Job, n_jobs: int) -> Outcome:
    from monitor.training.fit import checked, fit_model
    from monitor.training.screening import screen
    from monitor.training.self_check import SelfCheck

    healthy = screen(job.data, job.target, job.options.seed, n_jobs)
    held_out = _held_out(job, healthy.data)
    if job.serving and not held_out.any():
        return Outcome.failure("too few new records to hold some out")
    learned = healthy[~held_out]
    try:
        fit = fit_model(learned.data, learned, job.target, job.group, job.options, n_jobs)
    except InputError as error:
        return Outcome.failure(str(error))
    if check := SelfCheck.of(fit, job.settings):
        check.add(learned.data)
    model = checked(fit, check)
    if job.serving is None:
        return Outcome(Decision("promoted", "it is the first model", {"risk_bound": model.risk_bound}), model)
    return _gated(job, model, job.serving, healthy, held_out)


def _held_out(job: Job, data: TrainingSet) -> np.ndarray:
    """A mask of the records for the gate. A share of all could be all that is new, and the fit would learn nothing."""
    held_out = np.zeros(len(data), bool)
    live = data.live(job.history_epoch)
    if job.serving and live.any():
        held_out[live] = most_recent(data[live])
    return held_out


def _gated(job: Job, model: Model, serving: Model, healthy: "Screened", held_out: np.ndarray) -> Outcome:
    from monitor.training.succession import succeeding

    recent = healthy[held_out]
    # A unit whose offset is not ordinary is meant to be flagged.
    decision = judge(model, serving, recent.data[recent.offsets.usual_records()], job.target.alpha, job.options.seed)
    if decision.outcome != "promoted":
        return Outcome(decision)
    learned = healthy.data[~held_out]
    holds_from = serving.provenance.holds_from
    if job.after_drift:
        holds_from = float(np.median(learned.rows["time"][Runs(learned.rows["unit"]).first]))
    model = replace(model, provenance=replace(model.provenance, holds_from=holds_from))
    return Outcome(decision, succeeding(model, serving, learned, job.periods, job.settings))
