"""One retraining, as a job that another process can run."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.errors import InputError
from monitor.model import Model
from monitor.settings import ModelSettings, Settings, Target
from monitor.state import Key
from monitor.stats.runs import Runs
from monitor.training.gate import Decision, judge, most_recent
from monitor.training.training_set import TrainingSet, UnitRows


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
    from joblib import parallel_config
    from threadpoolctl import threadpool_limits

    from monitor.training.fit import checked, fit_model
    from monitor.training.screening import screen
    from monitor.training.self_check import SelfCheck
    from monitor.training.succession import succeeding

    with threadpool_limits(1, "blas"), parallel_config("threading"):
        healthy = screen(job.data, job.target, job.options.seed, n_jobs)
        held_out = np.zeros(len(healthy.data), bool)
        # A share of everything could be all that is new, and the fit would then learn nothing.
        live = healthy.data.live(job.history_epoch)
        if job.serving and live.any():
            held_out[live] = most_recent(healthy.data[live])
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
    recent = healthy[held_out]
    # A unit whose offset is not ordinary is meant to be flagged.
    decision = judge(
        model, job.serving, recent.data[recent.offsets.usual_records()], job.target.alpha, job.options.seed
    )
    if decision.outcome != "promoted":
        return Outcome(decision)
    holds_from = job.serving.provenance.holds_from
    if job.after_drift:
        rows = learned.data.rows
        holds_from = float(np.median(rows["time"][Runs(rows["unit"]).first]))
    model = replace(model, provenance=replace(model.provenance, holds_from=holds_from))
    return Outcome(decision, succeeding(model, job.serving, learned.data, job.periods, job.settings))
